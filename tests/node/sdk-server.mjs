// A server on the TypeScript SDK, over stdio. Each tool gives back what its validator let through.
import { McpServer, ResourceTemplate } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { z } from "zod";

const server = new McpServer({ name: "typescript", version: "1" });
const page = z.object({ kind: z.literal("page"), id: z.string() });
const table = z.object({ kind: z.literal("table"), rows: z.number().int().min(1) });
const tools = {
  name: { value: z.string().regex(/^[\p{L} ]+$/u) },
  day: { value: z.string().regex(/^(?<year>\d{4})-\d\d$/) },
  address: { value: z.email() },
  key: { value: z.uuid() },
  short: { value: z.string().min(2).max(4) },
  count: { value: z.number().int().min(1).max(100).default(30) },
  step: { value: z.number().multipleOf(0.1) },
  choice: { value: z.enum(["a", "ab"]).nullable().optional() },
  parent: { value: z.discriminatedUnion("kind", [page, table]) },
  either: { value: z.union([z.string(), z.array(z.number())]) },
  pair: { value: z.tuple([z.string(), z.number()]) },
  counts: { value: z.record(z.string().regex(/^\p{Ll}+$/u), z.number()) },
};
for (const [name, inputSchema] of Object.entries(tools)) {
  server.registerTool(name, { inputSchema }, (given) => ({
    content: [{ type: "text", text: JSON.stringify(given) }],
    structuredContent: given,
  }));
}
for (const uri of ["one://a/{id}", "plus://a/{+path}", "query://a/b{?id}"]) {
  const template = new ResourceTemplate(uri, { list: undefined });
  server.registerResource(uri.split(":")[0], template, {}, (url, values) => ({
    contents: [{ uri: url.href, mimeType: "text/plain", text: JSON.stringify(values) }],
  }));
}
await server.connect(new StdioServerTransport());
