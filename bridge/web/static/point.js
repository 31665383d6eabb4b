// One opened point: its value, its addresses, its raw words in each word order, and its trend.

import { message } from "./controls.js";
import { byId, fill, having, link, make, note, pill, slot } from "./dom.js";
import { translator } from "./language.js";
import { finder, rawWords, searchLink, table } from "./lists.js";
import { conversion, phrase } from "./phrases.js";
import { redrawPointActions } from "./point-actions.js";
import { qualityOf, unitOf, valueOf } from "./points.js";
import { call } from "./server.js";
import { extent, LEAST_STEPS, trendLine } from "./trend.js";
import { addView, linkTo, place, shownView } from "./views.js";
import { joined, span, term } from "./words.js";

const t = translator({
  "← Overview": "← 개요", Addresses: "주소", Trend: "트렌드", "Raw words": "원시 워드", "Word order": "워드 순서",
  "On the device": "기기 주소", "Copied to": "전송 대상", "Copied from": "전송 원본", "Served at": "제공 주소",
  "unit {unit}": "국번 {unit}", "scale {scale}": "배율 {scale}", "offset {offset}": "오프셋 {offset}",
  "scale from {name}": "배율 포인트 {name}", writable: "쓰기 가능", "read {time} ago": "{time} 전에 읽음",
  "{time} ago": "{time} 전", now: "현재", "{low} to {high}": "{low} ~ {high}",
  Order: "순서", "Reads as": "해석한 값", "To choose it": "설정", "in force": "적용 중",
  "No route or transfer carries it.": "이 포인트를 전달하는 라우트나 전송이 없습니다.",
  "No data has been read yet.": "아직 읽은 데이터가 없습니다.",
  "No good numbers to draw yet.": "아직 표시할 정상 값이 없습니다.",
  "Hexadecimal, as the device gave them.": "기기가 보낸 그대로의 16진수입니다.",
  "If another order gives the right value, put its swap in this point's row of the points file.":
    "다른 순서의 값이 맞다면 포인트 파일에서 이 포인트의 swap 열에 그 값을 적으십시오.",
  "The configuration has no point {name}.": "설정에 {name} 포인트가 없습니다.",
});
const WAYS = { to: t("Copied to"), from: t("Copied from"), served: t("Served at") };
const PATIENCE = 5;
let offered = null; // What the actions were last made for.

function summary(point) {
  return [
    make("div", "line", make("span", "value", valueOf(point)), make("span", "dim", unitOf(point)), qualityOf(point),
      point.age != null && make("span", "dim", t("read {time} ago", { time: span(point.age) }))),
    point.comment && make("p", "dim", point.comment),
    point.why && message("error", phrase(point.why)),
  ];
}

function addresses(point) {
  const entry = (label, address, facts) => make("div", "address",
    make("span", "dim", label), make("div", "", link("mono", searchLink(address), address), make("div", "facts", facts)));
  const own = joined(point.type, point.scale !== 1 && t("scale {scale}", point), point.offset && t("offset {offset}", point),
    point.scale_from && t("scale from {name}", { name: point.scale_from }), point.writable && t("writable"));
  const carried = (each) => entry(WAYS[each.way], each.address,
    joined(each.name, each.unit && t("unit {unit}", { unit: term(each.unit) }), conversion(each.how)));
  return [make("h2", "", t("Addresses")), entry(t("On the device"), point.address, own), ...point.carriers.map(carried),
    !point.carriers.length && note(t("No route or transfer carries it."))];
}

function trend(point) {
  const range = extent(point.trend), title = t("Trend");
  if (!range) return [make("h2", "", title), note(t("No good numbers to draw yet."))];
  const reach = Math.max(point.trend.length - 1, LEAST_STEPS) * point.trend_every;
  return [
    make("h2", "", `${title} `, make("span", "", t("{low} to {high}", range), " ", point.unit)),
    trendLine(point.trend),
    make("div", "axis", make("span", "", t("{time} ago", { time: span(reach) })), make("span", "", t("now"))),
  ];
}

function words(point) {
  const title = make("h2", "", t("Raw words"));
  if (!point.words.length) return [title, note(t("No data has been read yet."))];
  return [title, rawWords(point.words), note(t("Hexadecimal, as the device gave them."))];
}

function orders(point) {
  const row = (each) => ({
    key: each.swap,
    className: each.in_force ? "in-force" : "",
    cells: [
      make("span", "", `${conversion(each.order)} `, each.in_force && pill("one", t("in force"))),
      each.value == null ? make("span", "dim", phrase(each.why)) : make("span", "mono free", each.value),
      make("code", "", `swap = "${each.swap}"`),
    ],
  });
  return [make("h2", "", t("Word order")), table([t("Order"), t("Reads as"), t("To choose it")], point.orders.map(row)),
    note(t("If another order gives the right value, put its swap in this point's row of the points file."))];
}

function offerActions(point) {
  const identity = JSON.stringify(point && [point.device, point.name, point.writable, point.type, point.unit, point.states]);
  if (identity !== offered) redrawPointActions(point);
  offered = identity;
}

function draw(point) {
  byId("point-parts").hidden = false;
  byId("point-parts").classList.toggle("old", !["good", "not_polled"].includes(point.quality));
  byId("point-value").classList.toggle("old", point.quality !== "good");
  byId("point-orders").hidden = !point.orders.length;
  fill("point-value", ...summary(point));
  fill("point-addresses", ...addresses(point));
  fill("point-trend", ...trend(point));
  fill("point-words", ...words(point));
  fill("point-orders", ...orders(point));
  offerActions(point);
}

function drawWithoutPoint(...children) {
  byId("point-parts").hidden = true;
  fill("point-value", ...children);
  offerActions(null);
}

const asked = (query) => ({ device: query.get("device") ?? "", name: query.get("name") ?? "" });

addView({
  name: "point",
  mount(element) {
    const parts = slot("div", "point-parts", "pair live");
    parts.append(...["addresses", "trend", "words", "orders"].map((name) => slot("section", `point-${name}`)));
    const title = having(slot("h2", "point-title"), { tabindex: -1 });
    element.append(make("p", "", link("", linkTo("overview"), t("← Overview"))),
      make("section", "", title, slot("div", "point-value", "live stack"), slot("div", "point-actions")), parts);
  },
  show(query) {
    const { device, name } = asked(query);
    fill("point-title", finder(device), " ", name);
    drawWithoutPoint();
    byId("point-title").focus();
  },
  async refresh(query) {
    const isStillOpen = () => shownView().name === "point" && String(place().query) === String(query);
    try {
      const point = await call("api/point", { query: asked(query), seconds: PATIENCE });
      if (isStillOpen()) draw(point);
    } catch (error) {
      if (error.status !== 404) throw error;
      const name = Object.values(asked(query)).join(":");
      if (isStillOpen()) drawWithoutPoint(message("warning", t("The configuration has no point {name}.", { name })));
    }
  },
});
