// The TypeScript SDK: the tools of one user, for an agent loop of your own.
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";

export class Refusal extends Error {}

export async function connect(
  url: string,
  token: string,
  stepUp: (scopes: string[]) => Promise<string | null>,
  confirm: (message: string) => Promise<boolean>,
) {
  // Not `authProvider`: with it, the reason of a 401 is dropped.
  async function relay(address: string | URL, init?: RequestInit) {
    const send = (bearer: string) => {
      const headers = new Headers(init?.headers);
      headers.set("Authorization", `Bearer ${bearer}`);
      return fetch(address, { ...init, headers });
    };
    let reply = await send(token);
    const challenge = reply.status === 403 ? reply.headers.get("WWW-Authenticate") : null;
    const scopes = challenge?.match(/error="insufficient_scope".* scope="([^"]+)"/)?.[1];
    const upgraded = scopes && (await stepUp(scopes.split(" ")));
    if (upgraded) reply = await send((token = upgraded));
    if (![401, 403, 503].includes(reply.status)) return reply;
    const body = await reply.json().catch(() => null);
    throw new Refusal(body?.error?.message ?? `HTTP ${reply.status}`);
  }

  const client = new Client({ name: "agent", version: "1" }, { capabilities: { elicitation: {} } });
  client.setRequestHandler("elicitation/create", async ({ params }) => ({
    action: (await confirm(params.message)) === true ? "accept" : "decline",
  }));
  await client.connect(new StreamableHTTPClientTransport(new URL(url), { fetch: relay }));

  return {
    list: async () => (await client.listTools()).tools,
    call: (name: string, input: Record<string, unknown>) =>
      client.callTool({ name, arguments: input }, { timeout: 300_000 }).catch((error) => {
        if (!(error instanceof Refusal)) throw error;
        return { isError: true, content: [{ type: "text" as const, text: error.message }] };
      }),
    close: () => client.close(),
  };
}
