// Signing in at someone else's OpenID provider, in the browser and from the command line.

import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";

import {
  appeals,
  button,
  CUSTOMERS,
  doubleClick,
  inspect,
  keepsSaying,
  launch,
  newPage,
  newTab,
  press,
  printed,
  serveWithProvider,
} from "./support.js";

const [browser, server] = await Promise.all([launch(), serveWithProvider("token")]);
after(() => (server.stop(), browser.close()));

/**
 * Follows a link as someone who is not yet signed in.
 * @param {string} address
 * @param {string} link
 */
async function arrive(address, link, at = server) {
  const page = await newPage(browser, at);
  await page.goto(link);
  await page.locator("[name=login]").fill(address);
  await page.locator("[name=password]").fill("anything");
  await press(page, "Sign-in");
  await press(page, "Continue");
  return page;
}

test("three people take an appeal from request through two approvals to revoke", async () => {
  const link = `/ui/request?resource=${CUSTOMERS}&role=editor&duration=7d`;
  const ana = await arrive("ana@example.com", link);
  await ana.locator("#preview").getByText("olga@example.com").waitFor();
  await ana.getByLabel("Why do you need it?").fill("Merging duplicates");
  await press(ana, "Send appeal");
  const appeal = ana.url();

  const olga = await arrive("olga@example.com", "/ui/inbox");
  // An inbox follows the stream, so it may be a moment behind.
  for (let tries = 0; tries < 50 && !(await olga.getByText("Merging").count()); tries++) {
    await olga.reload();
  }
  await olga.getByLabel("Your reason").fill("Only the test accounts");
  await press(olga, "Approve");
  await olga.getByText("Nothing waits for you").waitFor();

  const privacy = await arrive("privacy@example.com", appeal);
  await inspect(privacy, "appeal-to-decide");
  await press(privacy, "Approve");
  await ana.reload();
  await ana.getByRole("heading", { name: "The grant Active" }).waitFor();

  await privacy.getByRole("button", { name: "Revoke" }).click();
  await privacy.getByLabel("Reason").fill("Done");
  await press(privacy, "Revoke");
  await ana.reload();
  await ana.getByText("privacy@example.com revoked the grant").waitFor();

  await ana.getByRole("button", { name: "ana@example.com" }).click();
  await press(ana, "Sign out");
  await inspect(ana, "signed-out");
  await olga.context().clearCookies();
  await olga.getByRole("link", { name: "My access" }).click();
  await olga.getByText("Your sign-in has ended").waitFor();
  await inspect(olga, "sign-in-ended");
});

test("another domain and an address that is not verified are refused", async () => {
  const guest = await arrive("guest@partner.example.com", "/");
  await guest.getByText("is not in a domain that may sign in here").waitFor();
  await inspect(guest, "sign-in-refused");
  await guest.getByRole("link", { name: "Try again" }).click();
  await guest.locator("[name=login]").waitFor();
  const unverified = await arrive("unverified@example.com", "/");
  await unverified.getByText("is not verified").waitFor();
});

test("an address that the token lacks comes from userinfo", async (context) => {
  const thin = await serveWithProvider("userinfo");
  context.after(thin.stop);
  const page = await arrive("ana@example.com", "/", thin);
  await page.getByRole("button", { name: "ana@example.com" }).waitFor();
});

test("the command line signs in through the browser", async (context) => {
  const env = { HOME: mkdtempSync(join(tmpdir(), "appeals-")) };
  const login = appeals(["login", "--no-browser", "--url", server.url], env);
  context.after(() => (login.kill(), rmSync(env.HOME, { recursive: true })));
  const ended = once(login, "exit");
  const page = await arrive("kai@example.com", await printed(login.stderr, /^(http.*)$/));
  await inspect(page, "command-line");
  await keepsSaying(page, "Sign in the command line?");

  // Signing out in another tab makes the form stale. It signs no one in, and is there again afterwards.
  const other = await newTab(page.context());
  await other.goto("/ui");
  await button(other, "kai@example.com").click();
  await doubleClick(other, button(other, "Sign out"));
  await keepsSaying(other, "You are signed out");
  await press(page, "Sign in");
  await page.getByText("Nothing was changed.").waitFor();
  await page.getByRole("link", { name: "Sign in" }).click();
  await page.locator("[name=login]").fill("kai@example.com");
  await page.locator("[name=password]").fill("anything");
  await press(page, "Sign-in");
  await doubleClick(page, button(page, "Sign in"));
  await page.getByText("Go back to your terminal").waitFor();
  await inspect(page, "command-line-done");
  assert.deepEqual(await ended, [0, null]);
  await printed(appeals(["grants"], env).stdout, /(acme:customers)/);
});
