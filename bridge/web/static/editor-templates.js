// Tables to start from, with a comment on each key.
//
// What only the user can know is left empty, with an example in the comment. So a transfer or a route that is
// applied by mistake fails the check, and writes to no machine.

import { translator } from "./language.js";

const t = translator({
  "Modbus RTU device": "Modbus RTU 기기",
  "Modbus TCP device": "Modbus TCP 기기",
  "LS XGT PLC": "LS XGT PLC",
  "MELSEC PLC": "MELSEC PLC",
  Transfer: "전송",
  Route: "라우트",
  "like {example}": "예: {example}",
  "Fill in each empty value. Remove the # before a key that you need.": "빈 값을 채우십시오. 필요한 키는 앞의 #을 지우십시오.",
  "A device on an RS-485 line.": "RS-485 회선에 연결된 기기입니다.",
  "A device on Ethernet.": "이더넷에 연결된 기기입니다.",
  "A transfer copies values from one device to another, again and again.": "전송은 한 기기의 값을 다른 기기에 주기적으로 복사합니다.",
  "A server, to which an HMI or a SCADA connects.": "HMI나 SCADA가 접속하는 서버입니다.",
  "A route lets a server's clients reach a device's addresses.": "라우트는 서버에 접속한 클라이언트를 기기의 주소에 연결합니다.",
  "the serial port": "시리얼 포트",
  "data bits, parity, stop bits": "데이터 비트, 패리티, 정지 비트",
  "the slave id": "국번",
  "in place of unit, for several of one model": "같은 모델이 여러 대이면 unit 대신 사용",
  "names for its addresses: upload the vendor's list": "주소에 붙일 이름: 제조사 주소표를 올리십시오",
  "IP address and port": "IP 주소와 포트",
  "xgk, xgb or xgi, from the CPU's label": "CPU 명판에 따라 xgk, xgb, xgi",
  "q, l, iq-r or fx5": "q, l, iq-r, fx5 중 하나",
  "device:address, or a device with points": "기기:주소, 또는 points와 함께 기기 이름",
  "device:address": "기기:주소",
  "server:address": "서버:주소",
  "how many values from that address": "그 주소부터 값의 개수",
  "u16, i16, u32, f32 and so on": "u16, i16, u32, f32 등",
  "in place of count and type: values by name": "count와 type 대신 이름으로 지정",
  "for several units: words from one block to the next": "여러 대일 때 블록 사이의 워드 간격",
  "a bit that is 1 while the copy is fresh": "값이 정상 갱신되는 동안 1인 비트",
  "a word that counts while the bridge runs": "브리지가 동작하는 동안 증가하는 워드",
  "how often": "주기",
  "this box's IP address and port": "이 게이트웨이의 IP 주소와 포트",
  "false lets clients write": "false이면 클라이언트가 쓸 수 있음",
});
const COMMENT_COLUMN = 30;

const key = (text, comment) => `${text.padEnd(COMMENT_COLUMN - 2)}  # ${comment}`;
const empty = (name, comment, example) => key(`${name} = ""`, `${comment}, ${t("like {example}", { example: `"${example}"` })}`);
const pointsKey = () => key('# points = "meter.csv"', t("names for its addresses: upload the vendor's list"));

function freeHeading(text, kind, name) {
  let heading = `[${kind}.${name}]`;
  for (let letter = 0; text.includes(heading); letter++) heading = `[${kind}.${name}_${(10 + letter).toString(36)}]`;
  return heading;
}

const modbusRtu = (text) => [
  `# ${t("A device on an RS-485 line.")}`,
  freeHeading(text, "device", "meter"),
  'protocol = "modbus-rtu"',
  key('serial = "/dev/ttyUSB0"', t("the serial port")),
  "baud = 9600",
  key('format = "8N1"', t("data bits, parity, stop bits")),
  key("unit = 1", t("the slave id")),
  key('# units = "1-12"', t("in place of unit, for several of one model")),
  pointsKey(),
];

const modbusTcp = (text) => [
  `# ${t("A device on Ethernet.")}`,
  freeHeading(text, "device", "drive"),
  'protocol = "modbus-tcp"',
  empty("connect", t("IP address and port"), "192.0.2.20:502"),
  key("unit = 1", t("the slave id")),
  pointsKey(),
];

const xgt = (text) => [
  `# ${t("A device on Ethernet.")}`,
  freeHeading(text, "device", "plc"),
  'protocol = "xgt"',
  empty("connect", t("IP address and port"), "192.0.2.10:2004"),
  empty("cpu", t("xgk, xgb or xgi, from the CPU's label"), "xgk"),
];

const melsec = (text) => [
  `# ${t("A device on Ethernet.")}`,
  freeHeading(text, "device", "plc"),
  'protocol = "melsec"',
  empty("connect", t("IP address and port"), "192.0.2.11:5000"),
  empty("cpu", t("q, l, iq-r or fx5"), "q"),
];

const transfer = () => [
  `# ${t("A transfer copies values from one device to another, again and again.")}`,
  "[[transfer]]",
  empty("from", t("device:address, or a device with points"), "meter:30001"),
  empty("to", t("device:address"), "plc:D1000"),
  key('every = "1s"', t("how often")),
  key("# count = 3", t("how many values from that address")),
  key('# type = "f32"', t("u16, i16, u32, f32 and so on")),
  key('# points = ["voltage*"]', t("in place of count and type: values by name")),
  key("# stride = 10", t("for several units: words from one block to the next")),
  key('# status = "plc:M100.0"', t("a bit that is 1 while the copy is fresh")),
  key('# heartbeat = "plc:D990"', t("a word that counts while the bridge runs")),
];

const server = () => [
  `# ${t("A server, to which an HMI or a SCADA connects.")}`,
  "[server.scada]",
  'protocol = "modbus-tcp"',
  empty("listen", t("this box's IP address and port"), "192.0.2.1:502"),
  "",
];

const route = (text) => [
  ...(/^\s*\[?server\b/m.test(text) ? [] : server()),
  `# ${t("A route lets a server's clients reach a device's addresses.")}`,
  "[[route]]",
  empty("serve", t("server:address"), "scada:40001"),
  empty("from", t("device:address"), "plc:D100"),
  key("count = 1", t("how many values from that address")),
  key("read_only = true", t("false lets clients write")),
];

export const TEMPLATES = [
  { title: t("Modbus RTU device"), lines: modbusRtu },
  { title: t("Modbus TCP device"), lines: modbusTcp },
  { title: t("LS XGT PLC"), lines: xgt },
  { title: t("MELSEC PLC"), lines: melsec },
  { title: t("Transfer"), lines: transfer },
  { title: t("Route"), lines: route },
];

// A table goes at the end: anywhere else it could take over the keys that follow it.
// `cursor` is in its first empty value, if it has one.
export function withTemplate(text, template) {
  const lines = template.lines(text);
  const gap = text === "" || text.endsWith("\n") ? "\n" : "\n\n";
  const whole = `${text}${gap}${lines.join("\n")}\n`;
  const firstEmpty = whole.indexOf('""', text.length);
  return { text: whole, cursor: firstEmpty < 0 ? whole.length : firstEmpty + 1 };
}

export const TEMPLATE_HINT = t("Fill in each empty value. Remove the # before a key that you need.");
