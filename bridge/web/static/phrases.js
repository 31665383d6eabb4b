// Korean for the sentences that the bridge itself writes. One that is not listed stays in English.
// In a pattern, {why} and {how} stand for a phrase that is translated in turn. Any other part is kept as it is.

import { language } from "./language.js";

const MESSAGES = {
  "cannot read: {why}": "읽기 실패: {why}",
  "cannot write: {why}": "쓰기 실패: {why}",
  "no reply from unit {unit} on {link}": "{link}의 국번 {unit}에서 응답이 없습니다",
  "no reply from {link}": "{link}에서 응답이 없습니다",
  "check wiring, speed and unit id": "결선, 통신 속도, 국번을 확인하십시오",
  "check wiring, speed and protocol": "결선, 통신 속도, 프로토콜을 확인하십시오",
  "check that it runs, its cable and unit id": "기기의 동작 상태, 케이블, 국번을 확인하십시오",
  "check that it runs, its cable and protocol": "기기의 동작 상태, 케이블, 프로토콜을 확인하십시오",
  "a MELSEC PLC is also silent if its port is set to ASCII and not binary, or does not take this frame":
    "MELSEC PLC는 포트가 바이너리가 아닌 ASCII로 설정되었거나 이 프레임을 지원하지 않을 때도 응답하지 않습니다",
  "none of the {count} units on {link} answers": "{link}의 기기 {count}대가 모두 응답하지 않습니다",
  "check wiring, speed and power": "결선, 통신 속도, 전원을 확인하십시오",
  "cannot connect to {link} ({why})": "{link}에 연결할 수 없습니다({why})",
  "check its power, cable, address and port": "전원, 케이블, 주소, 포트를 확인하십시오",
  "cannot open {port} ({why})": "{port} 포트를 열 수 없습니다({why})",
  "cannot listen on {address} ({why}): {advice}": "{address}에서 수신 대기할 수 없습니다({why}): {advice}",
  "plug the adapter in, and see its name with ls /dev/serial/by-id": "어댑터를 꽂고 ls /dev/serial/by-id로 이름을 확인하십시오",
  "add this user to the port's group ({command}) and log in again": "사용자를 포트의 그룹에 추가하고({command}) 다시 로그인하십시오",
  "check that it is a serial port, and that it supports these settings": "시리얼 포트가 맞는지, 이 설정을 지원하는지 확인하십시오",
  "TLS with {host} failed ({reason})": "{host} TLS 연결에 실패했습니다({reason})",
  "lost {link} ({why})": "{link} 연결이 끊겼습니다({why})",
  "connection refused": "연결 거부됨",
  "connection reset by peer": "상대가 연결을 끊음",
  "no route to host": "호스트 경로 없음",
  "network is unreachable": "네트워크에 도달할 수 없음",
  "no such file or directory": "파일 없음",
  "permission denied": "권한 없음",
  "address already in use": "이미 사용 중인 주소",
  "no answer": "응답 없음",
  "nothing has dialled in yet": "아직 접속해 온 기기가 없습니다",
  "nothing has connected to {link} yet": "아직 {link}에 접속한 기기가 없습니다",
  "{link} is not connected": "{link}에 연결되어 있지 않습니다",
  "the PLC is in {mode}": "PLC가 {mode} 상태입니다",
  "it is overloaded: it has more work than it can do": "과부하입니다. 처리할 수 있는 양보다 작업이 많습니다",
  "its values come too late": "값이 너무 늦게 들어옵니다",
  "the copy is older than {time}": "전송한 값이 {time}보다 오래되었습니다",
  "a link is slow or full": "회선이 느리거나 포화 상태입니다",
  "exception {code} ({why})": "예외 코드 {code}({why})",
  "illegal function": "지원하지 않는 기능",
  "illegal data address": "잘못된 데이터 주소",
  "illegal data value": "잘못된 데이터 값",
  "device failure": "기기 고장",
  "accepted, still working": "접수됨, 처리 중",
  "device busy": "기기 처리 중",
  "memory parity error": "메모리 패리티 오류",
  "gateway path unavailable": "게이트웨이 경로 없음",
  "gateway target did not respond": "게이트웨이 뒤의 기기가 응답하지 않음",
  "not a standard code": "표준 코드 아님",
  "the device gave NaN or infinity": "기기의 값이 NaN 또는 무한대입니다",
  "the device gave the value that means \"no reading\"": "기기의 값이 '측정값 없음'을 뜻합니다",
  "the device gave a digit that is not BCD": "기기의 값에 BCD가 아닌 자리가 있습니다",
  "the device gave a word that is not MOD10000, from -9999 to 9999": "기기의 워드가 MOD10000 범위(-9999~9999)를 벗어납니다",
  "the device gave no usable scale factor": "기기의 배율 값을 쓸 수 없습니다",
  "the device gave bytes that are not {encoding} text": "기기의 값이 {encoding} 문자열이 아닙니다",
  "the device could not be started": "기기를 시작할 수 없습니다",
  "the device does not have this function": "기기가 이 기능을 지원하지 않습니다",
  "the value does not fit the point that it goes to": "값이 대상 포인트의 범위를 벗어납니다",
  "the value does not fit the device's {type}": "값이 기기의 {type} 범위를 벗어납니다",
  "the value does not fit {type}": "값이 {type} 범위를 벗어납니다",
  "NaN and infinity are not written": "NaN과 무한대는 쓰지 않습니다",
  "the reply {bytes} does not fit the request": "응답({bytes})이 요청과 맞지 않습니다",
  "a reply came, but it may be that of an earlier request which timed out": "응답이 왔으나 타임아웃된 이전 요청의 응답일 수 있습니다",
  "the request waited too long for the link, and was not sent": "요청이 회선을 너무 오래 기다려 전송되지 않았습니다",
  "the link's queue is full": "회선의 대기열이 가득 찼습니다",
  "internal error": "내부 오류입니다",
  "see the log": "로그를 확인하십시오",
  "a request failed: {why}": "요청 실패: {why}",
  "no route serves all of the range asked for in {area}": "{area} 영역에서 요청한 범위 전체를 제공하는 라우트가 없습니다",
  "no route serves the {area} area": "{area} 영역을 제공하는 라우트가 없습니다",
  "unit {unit} has no routes": "국번 {unit}에 라우트가 없습니다",
  "the route is read-only": "읽기 전용 라우트입니다",
  "the client may not write": "이 클라이언트는 쓰기 권한이 없습니다",
  "reads at most {count} of {area}": "{area} 영역은 한 번에 최대 {count}개 읽음",
  "reads around {range}": "{range} 구간은 건너뛰고 읽음",
  "starts a new read at {address}": "{address}부터 나누어 읽음",
  "reads {range} alone, since it fails": "{range} 구간은 실패하므로 따로 읽음",
  "no backlog": "미전송 없음",
  "backlog {count} ({size}, oldest {age})": "미전송 {count}건({size}, 최장 {age})",
  "{n} published": "발행 {n}건",
  "{n} dropped": "폐기 {n}건",
  "{n} set aside": "보류 {n}건",
  "{n} refused": "거부 {n}건",
  "{n} command{s} done": "명령 완료 {n}건",
  "{n} command{s} failed": "명령 실패 {n}건",
  "{n} session{s}": "세션 {n}개",
  "{n} point{s}": "포인트 {n}개",
  "{n} restart{s}": "재시작 {n}회",
  "cannot read {place}: {why}": "{place} 읽기 실패: {why}",
  "cannot write {place}: {why}": "{place} 쓰기 실패: {why}",
};

// The "how" of a route or a transfer.
const CONVERSIONS = {
  "whole unit": "국번 전체", bits: "비트", words: "워드", "read-only": "읽기 전용",
  "0, to align the next value": "다음 값의 정렬을 위한 0",
  "high word first": "상위 워드 먼저", "low word first": "하위 워드 먼저", "bytes swapped": "바이트 스왑",
  "first letter in the high byte": "첫 글자가 상위 바이트", "first letter in the low byte": "첫 글자가 하위 바이트",
  "one letter a word": "워드당 한 글자",
  "{n} bits": "{n}비트",
  "cached for {time}": "{time} 동안 캐시",
  "trigger {place} every {time}": "트리거 {place}, {time} 주기",
  "every {time} on change": "{time} 주기, 변경 시",
  "every {time}": "{time} 주기",
  "{value} on failure": "실패 시 {value}",
  "{value} on exit": "종료 시 {value}",
  "STOP is a failure": "STOP은 실패로 처리",
  "status {place}": "상태 비트 {place}", "heartbeat {place}": "하트비트 {place}",
  "done {place}": "완료 {place}", "failed {place}": "실패 {place}",
  "{why} as {how}": "{why} → {how}",
  "{why} x its factor": "{why} x 배율 포인트",
  "{type} ({why}) {scale}": "{type} ({why}) {scale}",
  "{type} ({why})": "{type} ({why})",
};

const PARTS = { n: "[\\d,]+", s: "s?", mode: "[A-Z]+", code: "\\w+" };
const LONGEST = 500; // Matching a longer text could take noticeable time.

function compile(table) {
  return Object.entries(table).map(([english, korean]) => {
    const literal = english.replace(/[.*+?^$()|[\]\\]/g, "\\$&");
    const source = literal.replace(/\{(\w+)\}/g, (whole, name) => `(?<${name}>${PARTS[name] ?? ".+?"})`);
    return { pattern: new RegExp(`^${source}$`, "i"), korean };
  });
}

function translate(text, rules, again) {
  for (const { pattern, korean } of rules) {
    const found = pattern.exec(text);
    if (!found) continue;
    return korean.replace(/\{(\w+)\}/g, (whole, name) => (name === "why" || name === "how" ? again(found.groups[name]) : found.groups[name]));
  }
  return null;
}

const messages = compile(MESSAGES), conversions = compile(CONVERSIONS);

// A cause may end with the name of its row in brackets, and a line of the log begins with a name.
function clause(text) {
  const [, beforeRow, row] = /^(.+) (\([^()]*\))$/.exec(text) ?? [];
  const namesRow = row?.includes(":");
  const known = !namesRow && translate(text, messages, clause);
  if (known) return known;
  if (namesRow) return `${clause(beforeRow)} ${row}`;
  const [, name, afterName] = /^(.+?): (.+)$/.exec(text) ?? [];
  if (name) return `${name}: ${clause(afterName)}`;
  return row ? `${clause(beforeRow)} ${row}` : text;
}

const isWanted = (text) => language === "ko" && Boolean(text) && text.length <= LONGEST;

export const phrase = (text) => (isWanted(text) ? text.split("; ").map(clause).join(". ") : text);

export function conversion(text) {
  if (!isWanted(text)) return text;
  const parts = Object.hasOwn(CONVERSIONS, text) ? [text] : text.split(/, (?![^(]*\))/);
  return parts.map((part) => translate(part, conversions, conversion) ?? part).join(", ");
}
