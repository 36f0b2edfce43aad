// oidc-provider on loopback: node provider.mjs PORT
// Whoever comes to sign in is developer-1, and grants all that was asked for.
import { generateKeyPairSync } from "node:crypto";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const scope = "mcp:access firewall:read firewall:write";
const held = { roles: ["developer"], entitlements: { applications: { "app-alpha": ["read", "write"] } } };
const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
const agent = {
  token_endpoint_auth_method: "none",
  redirect_uris: ["http://127.0.0.1/callback"],
  grant_types: ["authorization_code", "refresh_token"],
};
const ourselves = { client_secret: "s3cret +:%/", redirect_uris: [], response_types: [], grant_types: [] };

const provider = new Provider(`http://127.0.0.1:${port}`, {
  jwks: { keys: [key] },
  cookies: { keys: ["for tests only"] },
  clients: [
    { client_id: "agent", ...agent },
    { client_id: "opaque-agent", ...agent },
    { client_id: "signed-agent", ...agent, userinfo_signed_response_alg: "RS256" },
    { client_id: "relayauth", ...ourselves },
  ],
  claims: { openid: ["sub", "roles", "entitlements"] },
  findAccount: (_ctx, id) => ({ accountId: id, claims: () => ({ sub: id, ...held }) }),
  extraTokenClaims: () => held,
  issueRefreshToken: () => true,
  features: {
    devInteractions: { enabled: false },
    introspection: { enabled: true, allowedPolicy: () => true },
    revocation: { enabled: true },
    jwtUserinfo: { enabled: true },
    resourceIndicators: {
      useGrantedResource: () => true,
      getResourceServerInfo: (_ctx, audience, client) => ({
        scope,
        audience,
        accessTokenFormat: client.clientId === "opaque-agent" ? "opaque" : "jwt",
      }),
    },
  },
});

provider.use(async (ctx, next) => {
  if (!ctx.path.startsWith("/interaction/")) return next();
  const { params } = await provider.interactionDetails(ctx.req, ctx.res);
  const grant = new provider.Grant({ accountId: "developer-1", clientId: params.client_id });
  grant.addOIDCScope("openid offline_access");
  if (params.resource) grant.addResourceScope(params.resource, scope);
  const result = { login: { accountId: "developer-1" }, consent: { grantId: await grant.save() } };
  ctx.redirect(await provider.interactionResult(ctx.req, ctx.res, result));
});

provider.listen(port, "127.0.0.1");
