// As driver.py, with the agent loop that the SDK leaves to its user: node driver.mjs RECIPE
import { Socket } from "node:net";
import { createInterface } from "node:readline";

const hosts = new Set();
const open = Socket.prototype.connect;
Socket.prototype.connect = function (...given) {
  const { host } = given.flat()[0];
  hosts.add(String(host));
  if (host !== "127.0.0.1") throw new Error(`${host} is not loopback`);
  return open.apply(this, given);
};
const { connect, Refusal } = await import(process.argv[2]);

async function runFor({ url, token, script }) {
  const askTest = (what) => async (...given) =>
    (await fetch(`${script}/${what}`, { method: "POST", body: JSON.stringify(given) })).json();
  let tools;
  try {
    tools = await connect(url, token, askTest("step_up"), askTest("confirm"));
    const names = (await tools.list()).map((tool) => tool.name);
    for (let seen = null; ; ) {
      const step = await askTest("turn")(names, seen);
      if ("answer" in step) return step;
      seen = (await tools.call(step.name, step.arguments)).content.map((part) => part.text).join("");
    }
  } catch (error) {
    return { refusal: error instanceof Refusal ? error.message : null, error: error.stack };
  } finally {
    await tools?.close();
  }
}

for await (const line of createInterface({ input: process.stdin })) {
  const ends = await Promise.all(JSON.parse(line).map(runFor));
  console.log(JSON.stringify({ ends, hosts: [...hosts] }));
}
