// Prints what an unchanged google-auth-library program sees, given a scope and an audience.
import { GoogleAuth } from "google-auth-library";

const [scope, audience] = process.argv.slice(2);
const auth = new GoogleAuth({ scopes: [scope] });
const client = await auth.getClient();
console.log(JSON.stringify({
  access_token: await auth.getAccessToken(),
  email: (await auth.getCredentials()).client_email,
  project: await auth.getProjectId(),
  id_token: await client.fetchIdToken(audience),
}));
