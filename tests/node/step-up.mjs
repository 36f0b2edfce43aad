// The official TypeScript client, with its own OAuth: node step-up.mjs URL ERA
// Prints the scopes of each authorization that it went through, and the tool's answer.
import { Client, StreamableHTTPClientTransport, UnauthorizedError } from "@modelcontextprotocol/client";

const [url, era] = process.argv.slice(2);
const redirectUrl = "http://127.0.0.1/callback";
const saved = {};
const asked = [];

// What a browser does: follow redirects with cookies, up to the client's own address.
async function signIn(start) {
  const cookies = new Map();
  let next = start;
  while (!next.href.startsWith(redirectUrl)) {
    const reply = await fetch(next, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    for (const line of reply.headers.getSetCookie()) cookies.set(line.split("=")[0], line.split(";")[0]);
    if (!reply.headers.has("location")) throw new Error(await reply.text());
    next = new URL(reply.headers.get("location"), next);
  }
  return next.searchParams;
}

const authProvider = {
  redirectUrl,
  clientMetadata: { redirect_uris: [redirectUrl], token_endpoint_auth_method: "none" },
  clientInformation: () => ({ client_id: "agent" }),
  tokens: () => saved.tokens,
  saveTokens: (tokens) => void (saved.tokens = tokens),
  codeVerifier: () => saved.verifier,
  saveCodeVerifier: (verifier) => void (saved.verifier = verifier),
  discoveryState: () => saved.discovery,
  saveDiscoveryState: (state) => void (saved.discovery = state),
  async redirectToAuthorization(address) {
    asked.push(address.searchParams.get("scope"));
    saved.callback = await signIn(address);
  },
};

let transport;
async function authorized(step) {
  try {
    return await step();
  } catch (error) {
    if (!(error instanceof UnauthorizedError)) throw error;
    await transport.finishAuth(saved.callback);
    return step();
  }
}

const client = await authorized(async () => {
  const mode = era === "2025-11-25" ? "legacy" : { pin: era };
  const fresh = new Client({ name: "step-up", version: "1" }, { versionNegotiation: { mode } });
  transport = new StreamableHTTPClientTransport(new URL(url), { authProvider });
  await fresh.connect(transport);
  return fresh;
});
const result = await authorized(() => client.callTool({ name: "act", arguments: {} }));
console.log(JSON.stringify({ asked, text: result.content[0].text, version: transport.protocolVersion }));
await client.close();
