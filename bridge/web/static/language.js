// English or Korean. Each script keeps its own texts, with the English one as the key:
//
//   const t = translator({ "Saved {name}.": "{name}을(를) 저장했습니다." });
//   t("Saved {name}.", { name })

const KEY = "fieldbridge.language";
const LANGUAGES = ["en", "ko"];

function remembered() {
  try {
    return localStorage.getItem(KEY);
  } catch {
    return null; // The browser forbids storage.
  }
}

const asked = new URLSearchParams(location.search).get("lang");
const preferred = navigator.languages.map((tag) => tag.slice(0, 2).toLowerCase());
export const language = [asked, remembered(), ...preferred].find((each) => LANGUAGES.includes(each)) ?? "en";
export const otherLanguage = language === "ko" ? "en" : "ko";

// The page loads again. What it shows is in its address, so the reader stays in the same place.
export function switchLanguage() {
  const address = new URL(location.href);
  address.searchParams.delete("lang");
  try {
    localStorage.setItem(KEY, otherLanguage);
  } catch {
    address.searchParams.set("lang", otherLanguage);
  }
  history.replaceState(null, "", address);
  location.reload();
}

export function translator(korean) {
  return (english, values = {}) => {
    const text = language === "ko" && Object.hasOwn(korean, english) ? korean[english] : english;
    return text.replace(/\{(\w+)\}/g, (whole, name) => (Object.hasOwn(values, name) ? values[name] : whole));
  };
}
