// Where the values go: a card for each server and each service.

import { dot, fill, make, pill } from "./dom.js";
import { translator } from "./language.js";
import { phrase } from "./phrases.js";
import { counted, joined, load } from "./words.js";

const t = translator({ "{n} clients": "클라이언트 {n}개", "{n} requests": "요청 {n}건" });

function card(name, state, where, facts) {
  const head = make("div", "line", dot(state), make("strong", "", name), make("span", "dim", where), state !== "up" && pill(state));
  return make("section", "service", head, make("div", "facts", facts));
}

function server(each) {
  const facts = joined(counted(each.clients, t("{n} clients")), counted(each.requests, t("{n} requests")), load(each));
  return card(each.name, each.state, joined(each.protocol, each.link), facts);
}

const service = (each) => card(each.title, each.state, each.address, joined(...each.card.map(phrase)));

export const drawServices = (now) => fill("services", ...now.servers.map(server), ...now.services.map(service));
