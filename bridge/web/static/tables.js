// The folded tables: routes, transfers, status bits and heartbeats, handshakes, clients and recent errors.

import { byId, fill, make, note, pill } from "./dom.js";
import { translator } from "./language.js";
import { more, rawWords, table } from "./lists.js";
import { conversion, phrase } from "./phrases.js";
import { clock, number, span, term } from "./words.js";

const t = translator({
  Name: "이름", Serves: "제공 주소", Unit: "국번", From: "원본", To: "대상", How: "방식", "Last values": "최근 값", Age: "경과",
  State: "상태", Trigger: "트리거", Step: "단계", Done: "완료", Failed: "실패", "Last error": "최근 오류",
  Server: "서버", Client: "클라이언트", May: "권한", Requests: "요청", Idle: "유휴", Time: "시각", Message: "메시지",
  Address: "주소", Kind: "종류", Value: "값", For: "대상 기기", "Raw words": "원시 워드",
  "None.": "없음", "not read yet": "아직 읽지 않음", unknown: "알 수 없음",
});

const named = (each) => (each.name || each.comment ? make("div", "free", each.name, make("div", "dim", each.comment)) : "");
const tight = (text) => make("span", "tight", text);

// Under a range stands the part of it that the search has found.
function end(range, found) {
  return make("div", "mono", range, found && found !== range && make("div", "", make("mark", "", found)));
}

function seen({ seen: last }) {
  if (!last) return [make("span", "dim", t("not read yet")), ""];
  return [make("span", "mono", `${last.at}: ${last.values.join(" ")}`), tight(span(last.age))];
}

function route(each) {
  const ends = [end(each.serve, each.found?.[1]), term(each.unit), end(each.from, each.found?.[0])];
  return { key: `${each.serve} ${each.unit}`, cells: [named(each), ...ends, conversion(each.how), ...seen(each)] };
}

function transfer(each) {
  const ends = [end(each.from, each.found?.[0]), end(each.to, each.found?.[1])];
  const raw = each.raw.length ? rawWords(each.raw) : "";
  // A row with no name of its own is called by its two ends, which stand beside it already.
  const name = each.name.includes(" -> ") ? "" : each.name;
  return { key: each.to, cells: [named({ ...each, name }), pill(each.state), ...ends, conversion(each.how), raw, ...seen(each)] };
}

function signal(each) {
  let value = make("strong", "mono", each.value);
  if (each.value == null) value = pill("down", t("unknown"));
  else if (each.kind === "status") value = pill(each.value ? "up" : "down", each.value);
  return { key: each.address, cells: [end(each.address), term(each.kind), value, each.sources, phrase(each.why)] };
}

function handshake(each) {
  const counts = [number(each.records_done), number(each.records_failed)];
  return { key: each.name, cells: [each.name, pill(each.state), end(each.trigger), term(each.step), ...counts, phrase(each.last_error)] };
}

function client(each) {
  return { key: `${each.server} ${each.peer}`, cells: [each.server, each.peer, term(each.rights), number(each.requests), span(each.idle)] };
}

const error = (each) => ({ key: each.time, cells: [tight(clock(each.time)), make("span", "free", phrase(each.message))] });

export function drawTables(now, searching) {
  function draw(id, names, rows, all, isShown) {
    byId(id).parentNode.hidden = !isShown;
    fill(`${id}-count`, number(all));
    fill(id, rows.length ? table(names, rows) : note(t("None.")), more(id, rows.length, all));
  }
  const { routes, transfers, signals } = now.matched;
  const values = [t("Last values"), t("Age")];
  draw("routes", [t("Name"), t("Serves"), t("Unit"), t("From"), t("How"), ...values], now.routes.map(route), routes, routes || !searching);
  draw("transfers", [t("Name"), t("State"), t("From"), t("To"), t("How"), t("Raw words"), ...values],
    now.transfers.map(transfer), transfers, transfers || !searching);
  draw("signals", [t("Address"), t("Kind"), t("Value"), t("For"), t("Last error")], now.signals.map(signal), signals, signals);
  draw("handshakes", [t("Name"), t("State"), t("Trigger"), t("Step"), t("Done"), t("Failed"), t("Last error")],
    now.handshakes.map(handshake), now.handshake_count, now.handshake_count);
  draw("clients", [t("Server"), t("Client"), t("May"), t("Requests"), t("Idle")], now.clients.map(client), now.clients.length, !searching);
  draw("errors", [t("Time"), t("Message")], now.recent_errors.map(error).reverse(), now.recent_errors.length, !searching);
  byId("folds").hidden = !byId("folds").querySelector("details:not([hidden])");
}
