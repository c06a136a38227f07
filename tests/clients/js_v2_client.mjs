// Prints who the JS v2 SDK says we are: by its default chain, or by the profile in the argument.
import { createRequire } from "node:module";

const require = createRequire(new URL("../../.clients/node/", import.meta.url));
const AWS = require("aws-sdk/global");
const STS = require("aws-sdk/clients/sts");

// This SDK predates the endpoint variables. The clients that it makes for itself read these too.
for (const service of ["sts", "sso", "sso_oidc"]) {
  const variable = `AWS_ENDPOINT_URL_${service.toUpperCase()}`;
  if (!process.env[variable]) {
    throw new Error(`${variable} must name a test server`);
  }
  AWS.config[service.replace("_", "")] = { endpoint: process.env[variable] };
}

const [profile] = process.argv.slice(2);
const client = new STS({
  region: AWS.config.region ?? "us-east-1",
  ...(profile && { credentials: new AWS.SharedIniFileCredentials({ profile }) }),
});
console.log((await client.getCallerIdentity().promise()).Arn);
