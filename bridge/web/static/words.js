// Numbers, times and states as people read them.

import { translator } from "./language.js";

const t = translator({
  "{found} of {all}": "{all}개 중 {found}개",
  "bus load {percent}%": "버스 부하 {percent}%",
  "{n} s": "{n}초", "{n} min": "{n}분", "{n} h": "{n}시간", "{n} days": "{n}일",
});

// The states, qualities, steps and rights that the bridge gives as single words.
const terms = translator({
  up: "정상", down: "이상", idle: "대기", starting: "시작 중", waiting: "대기 중", stopped: "정지",
  good: "정상", stale: "갱신 지연", invalid: "무효 값", "not polled": "폴링 안 함",
  function: "기능 오류", "read only": "읽기 전용", area: "영역 오류", address: "주소 오류", value: "값 오류",
  device: "기기 오류", busy: "처리 중", expired: "대기 초과", unit: "국번 오류", timeout: "타임아웃",
  offline: "연결 끊김", "bad reply": "응답 오류", unanswered: "응답 없음",
  rearming: "재준비 중", working: "처리 중", interrupted: "감시 끊김", withdrawn: "트리거 해제", answering: "응답 중",
  unconfirmed: "응답 미확인", comparing: "비교 중", done: "완료", failed: "실패", answered: "응답함", served: "처리함",
  clearing: "해제 중", read: "읽기", write: "쓰기", none: "없음", any: "모두",
  status: "상태 비트", heartbeat: "하트비트",
});

export const term = (word) => terms(word.replaceAll("_", " "));
export const number = (value) => value.toLocaleString("en-US");
export const share = (found, all) => (found === all ? number(all) : t("{found} of {all}", { found: number(found), all: number(all) }));
export const rounded = (value) => (value >= 100 ? number(Math.round(value)) : String(Number(value.toPrecision(2))));
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const joined = (...parts) => parts.filter(Boolean).join(" · ");
export const brief = (seconds) => (seconds < 1 ? `${rounded(seconds * 1000)} ms` : t("{n} s", { n: rounded(seconds) }));
export const load = (part) => part.bus_load != null && t("bus load {percent}%", { percent: (part.bus_load * 100).toFixed(0) });

// `text` has {n} for the count. If it ends in an English plural, that loses its s for a count of one.
export const counted = (count, text) => (count === 1 ? text.replace(/s$/, "") : text).replace("{n}", number(count));

export function span(seconds) {
  if (seconds < 10) return t("{n} s", { n: Math.max(seconds, 0).toFixed(1) });
  if (seconds < 120) return t("{n} s", { n: seconds.toFixed(0) });
  if (seconds < 7200) return t("{n} min", { n: (seconds / 60).toFixed(0) });
  if (seconds < 172800) return t("{n} h", { n: (seconds / 3600).toFixed(0) });
  return t("{n} days", { n: (seconds / 86400).toFixed(0) });
}
