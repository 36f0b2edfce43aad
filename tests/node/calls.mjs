// The official TypeScript client, with a token: node calls.mjs URL ERA TOKEN CALLS
// CALLS is a JSON list of [name, arguments]. Prints the tools' names, and each call's result.
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";

const [url, era, token, calls] = process.argv.slice(2);
const client = new Client(
  { name: "calls", version: "1" },
  {
    capabilities: { elicitation: { form: {}, url: {} }, sampling: {} },
    versionNegotiation: { mode: era === "2025-11-25" ? "legacy" : { pin: era } },
  },
);
client.setRequestHandler("elicitation/create", () => ({ action: "accept", content: { name: "Blue" } }));
client.setRequestHandler("sampling/createMessage", () => ({
  role: "assistant",
  model: "none",
  content: { type: "text", text: "Sampled" },
}));
const requestInit = { headers: { Authorization: `Bearer ${token}` } };
await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit }));

const tools = (await client.listTools()).tools.map((tool) => tool.name);
const results = [];
for (const [name, given] of JSON.parse(calls)) {
  results.push(await client.callTool({ name, arguments: given }));
}
console.log(JSON.stringify({ tools, results }));
await client.close();
