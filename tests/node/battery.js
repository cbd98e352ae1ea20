// A battery, its meter and a planner that join the bus knowing only what `chargetwin schemas` writes.
// Usage: node battery.js SCHEMAS SERVER SITE, with NATS_DEVICES_PASSWORD set.
import { readFileSync } from "node:fs";
import { connect } from "@nats-io/transport-node";
import Ajv from "ajv/dist/2020.js";

const LOAD_KW = 100;
const PLAN_KW = 70;

const [folder, servers, site] = process.argv.slice(2);
const read = (name) => JSON.parse(readFileSync(`${folder}/${name}`));
const subjects = read("subjects.json");
const ajv = new Ajv({ strict: false, validateFormats: false });
const fits = Object.fromEntries(
  Object.entries(subjects).map(([kind, { schema }]) => [kind, ajv.compile(read(schema))]),
);
const subject = (kind, source) => subjects[kind].subject.replace("{site}", site).replace("{source}", source);

function check(kind, message) {
  if (!fits[kind](message)) throw new Error(`${kind}: ${ajv.errorsText(fits[kind].errors)}`);
  return message;
}

const bus = await connect({ servers, user: "devices", pass: process.env.NATS_DEVICES_PASSWORD, noEcho: true });

function publish(kind, source, time, fields) {
  const message = { version: subjects[kind].version, source, time, ...fields };
  bus.publish(subject(kind, source), JSON.stringify(check(kind, message)));
}

let setpoint = null;
const start = new Date().toISOString();
const timer = setInterval(() => {
  const time = new Date().toISOString();
  const p_kw = setpoint && new Date(setpoint.expires) > new Date() ? setpoint.p_kw : 0;
  publish("battery-reading", "bess", time, { p_kw, soc: 0.5 });
  publish("meter", "pcc", time, { p_kw: LOAD_KW + p_kw });
  publish("dispatch-plan", "planner", time, { start, step_s: 3600, values: [PLAN_KW] });
}, 200);

const heard = new Set();
for await (const raw of bus.subscribe(`chargetwin.${site}.*.*`)) {
  const kind = raw.subject.split(".")[2];
  const message = check(kind, raw.json());
  heard.add(kind);
  if (kind === "setpoint") setpoint = message;
  if (setpoint?.p_kw && heard.has("status") && heard.has("trace")) break;
}
console.log(JSON.stringify({ setpoint, heard: [...heard] }));
clearInterval(timer);
await bus.close();
