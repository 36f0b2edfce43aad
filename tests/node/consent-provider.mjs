// oidc-provider on loopback, for the consent server's browser test.
// Usage: node consent-provider.mjs PORT REDIRECT_URI
// It has a sign-in page of its own, since the built-in one loads a font from elsewhere.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import Provider from "oidc-provider";

const [port, redirectUri] = process.argv.slice(2);
const accounts = {
  "developer-1": {
    roles: ["developer"],
    entitlements: { applications: { "app-alpha": ["read", "write"] } },
  },
};
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: "relayauth",
      client_secret: "a secret with spaces & signs",
      redirect_uris: [redirectUri],
      grant_types: ["authorization_code", "refresh_token"],
    },
  ],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomBytes(32).toString("hex")] },
  claims: { openid: ["sub"], profile: ["roles", "entitlements"] },
  features: { devInteractions: { enabled: false } },
  rotateRefreshToken: true,
  findAccount: (_context, sub) =>
    accounts[sub] && { accountId: sub, claims: () => ({ sub, ...accounts[sub] }) },
});

const PAGE = `<!doctype html><title>Sign in</title>
<form method="post"><label>Account <input name="account"></label><button>Sign in</button></form>`;

async function interact(request, response) {
  const { prompt, params, session } = await provider.interactionDetails(request, response);
  if (prompt.name === "consent") {
    const grant = new provider.Grant({ accountId: session.accountId, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    const consent = { grantId: await grant.save() };
    return provider.interactionFinished(request, response, { consent });
  }
  const accountId = new URLSearchParams(await text(request)).get("account");
  if (Object.hasOwn(accounts, accountId)) {
    return provider.interactionFinished(request, response, { login: { accountId } });
  }
  response.writeHead(200, { "Content-Type": "text/html" }).end(PAGE);
}

// PUT /accounts/NAME changes a user's claims, as an administrator would.
async function change(request, response) {
  accounts[request.url.split("/")[2]] = JSON.parse(await text(request));
  response.end();
}

const protocol = provider.callback();
createServer((request, response) => {
  const own = { interaction: interact, accounts: change }[request.url.split("/")[1]];
  if (!own) return protocol(request, response);
  own(request, response).catch((error) => response.writeHead(500).end(String(error)));
}).listen(Number(port), "127.0.0.1");
