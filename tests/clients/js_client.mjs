// Prints who the JS v3 SDK's default chain says we are.
// With --each-line, one client makes a call for every line on stdin.
// With --profile=NAME, the client is given that profile.
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const require = createRequire(new URL("../../.clients/node/", import.meta.url));
const { GetCallerIdentityCommand, STSClient } = require("@aws-sdk/client-sts");

if (!process.env.AWS_ENDPOINT_URL_STS) {
  throw new Error("AWS_ENDPOINT_URL_STS must name a test server");
}
const profile = process.argv.find((it) => it.startsWith("--profile="))?.slice("--profile=".length);
const client = new STSClient({ region: process.env.AWS_REGION ?? "us-east-1", profile });

async function report() {
  try {
    const { Arn, Account, UserId } = await client.send(new GetCallerIdentityCommand());
    console.log(JSON.stringify({ Arn, Account, UserId }));
    return true;
  } catch (error) {
    console.log(JSON.stringify({ Error: String(error) }));
    return false;
  }
}

if (process.argv.includes("--each-line")) {
  for await (const _line of createInterface({ input: process.stdin })) {
    await report();
  }
} else if (!(await report())) {
  process.exitCode = 1;
}
