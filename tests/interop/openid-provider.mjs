// Starts oidc-provider on a free loopback port and prints its issuer. It has one client for each
// way of sending the secret, named after that way, and one for each of CLIENT_KEY_SETS.
import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import Provider from "oidc-provider";

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;
console.info = console.error;

const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
const withSecrets = ["client_secret_basic", "client_secret_post"].map((method) => ({
  client_id: method,
  client_secret: process.env.CLIENT_SECRET,
  token_endpoint_auth_method: method,
}));
const withKeys = Object.entries(JSON.parse(process.env.CLIENT_KEY_SETS)).map(([id, jwks]) => ({
  client_id: id,
  jwks,
  token_endpoint_auth_method: "private_key_jwt",
}));
const provider = new Provider(issuer, {
  jwks: { keys: [key] },
  clients: [...withSecrets, ...withKeys].map((client) => ({
    ...client,
    grant_types: ["client_credentials"],
    response_types: [],
    redirect_uris: [],
  })),
  features: {
    clientCredentials: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_context, audience) => ({ audience, scope: "", accessTokenFormat: "jwt" }),
    },
  },
});
server.on("request", provider.callback());
console.log(issuer);
