// The request form and My access, through Back, a reload, a list that has changed and a double click.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import {
  become,
  CUSTOMERS,
  inspect,
  launch,
  newPage,
  PAYMENTS,
  press,
  serveDemo,
  serveWithProvider,
  stopUpdates,
} from "./support.js";

/** @typedef {import("playwright-core").Page} Page */

/** Self-service, for any length of time. */
const DASHBOARD = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e03";
const REASON = "Why do you need it?";

const [browser, server, company] = await Promise.all([
  launch(),
  serveDemo(),
  serveWithProvider("token"),
]);
after(() => (server.stop(), company.stop(), browser.close()));

/**
 * @param {string} name
 * @param {string} link
 */
async function open(name, link) {
  const page = await newPage(browser, server);
  await become(page, name);
  await page.goto(link);
  return page;
}

/**
 * What is stored, newest first.
 * @param {string} name
 * @returns {Promise<any[]>}
 */
async function appealsOf(name) {
  const headers = { "x-auth-email": `${name}@example.com` };
  const answer = await fetch(`${server.url}/api/v1beta1/me/appeals`, { headers });
  return (await answer.json()).appeals;
}

/**
 * Double-clicks the visible button with this name, and waits for the text that must follow.
 * @param {import("playwright-core").Locator | Page} within
 * @param {string} name
 * @param {import("playwright-core").Locator} result
 */
async function pressTwice(within, name, result) {
  await within.getByRole("button", { name, exact: true }).dblclick();
  await result.waitFor();
}

/**
 * @param {Page} page at the provider's form
 * @param {string} address
 */
async function signIn(page, address) {
  await page.locator("[name=login]").fill(address);
  await page.locator("[name=password]").fill("anything");
  await press(page, "Sign-in");
  await press(page, "Continue");
}

test("what is shown after Back and a reload is what is sent, once", async () => {
  const page = await open("ivy", `/ui/request?resource=${CUSTOMERS}`);
  await page.getByLabel("Editor").check();
  await page.getByLabel("90 days").check();
  await page.getByLabel(REASON).fill("Nightly load");
  await page.getByText("Ask for another account").click();
  await page.getByLabel("service account").check();
  await page.getByLabel("Account", { exact: true }).fill("robot");
  await page.getByRole("link", { name: "My access" }).click();
  await page.getByText("Nothing here yet").waitFor();
  for (const comeBack of [() => page.goBack(), () => page.reload()]) {
    await comeBack();
    const preview = await page.locator("#preview").innerText();
    assert.match(preview, /Editor on customers \(acme:customers\)\s+90 days · for robot/);
    assert.ok(await page.getByLabel("Editor").isChecked());
    assert.equal(await page.getByLabel(REASON).inputValue(), "Nightly load");
  }
  await pressTwice(page, "Send appeal", page.getByText("Your appeal was sent."));
  await page.goBack();
  await page.getByRole("link", { name: "See or cancel the appeal" }).waitFor();
  await press(page, "Send appeal");
  await inspect(page, "request-conflict");
  await page.reload();
  assert.equal(await page.getByLabel(REASON).inputValue(), "Nightly load");
  const sent = (await appealsOf("ivy")).map((it) => [it.role, it.options.duration, it.account_id]);
  assert.deepEqual(sent, [["editor", "90d", "robot"]]);
});

test("a reason too long for a link survives removing, a reload and an ended sign-in", async () => {
  const page = await open("jon", `/ui/request?resource=${CUSTOMERS}`);
  const reason = "Ünïcode and more. ".repeat(300).trim();
  const isKept = async () => assert.equal(await page.getByLabel(REASON).inputValue(), reason);
  await page.getByLabel(REASON).fill(reason);
  await page.reload();
  await isKept();
  await press(page, "Remove customers");
  await page.reload();
  await press(page, page.getByRole("button", { name: "service-health" }));
  await isKept();
  await page.context().clearCookies();
  await page.getByLabel("7 days").check();
  await page.locator("#preview").getByText("Your sign-in has ended").waitFor();
  await press(page, "Send appeal");
  await page.getByRole("link", { name: "Sign in" }).click();
  await page.getByLabel("Or any address").fill("jon@example.com");
  await press(page, "Continue");
  await isKept();
  assert.ok(await page.getByLabel("7 days").isChecked());
});

test("the keyboard reaches a filled form, and neither Enter nor half a date gets in the way", async () => {
  const page = await open("kit", `/ui/request?resource=${PAYMENTS}`);
  await page.locator("#picks:focus").waitFor();
  await page.keyboard.press("Tab");
  await page.keyboard.press("Tab");
  await page.locator("[value=reader]:focus").waitFor();
  await page.getByLabel("Until a date").check();
  await page.getByLabel("Last day of access").pressSequentially("12");
  await page.getByLabel("8 hours").check();
  await press(page, "Send appeal");
  await page.locator("[aria-invalid]:focus").waitFor();
  await page.keyboard.type("INC-9\n0");
  await page.locator("#preview").getByText("sre-1@example.com").waitFor();
  assert.equal(await page.getByLabel("Which incident").inputValue(), "INC-90");
  await press(page, "Send appeal");
  await page.getByText("Your appeal was sent.").waitFor();
});

test("the day that is picked is the day that is shown", async () => {
  const page = await open("lea", `/ui/request?resource=${DASHBOARD}`);
  await page.getByLabel("Until a date").check();
  await page.getByLabel("Last day of access").fill("2090-12-31");
  await page.locator("#preview").getByText("31 Dec 2090, 23:59").waitFor();
});

test("Extend offers the old length, and ending sooner needs a tick for those values", async () => {
  const link = `/ui/request?resource=${DASHBOARD}&duration=2d&description=On+call`;
  const page = await open("max", link);
  await press(page, "Send appeal");
  await page.goto("/ui/access");
  await page.getByRole("link", { name: "Extend" }).click();
  await page.waitForURL(/duration/);
  assert.ok(await page.getByLabel("2 days").isChecked());
  assert.equal(await page.getByLabel(REASON).inputValue(), "On call");

  const tick = page.getByLabel("end the access sooner");
  await page.getByLabel("1 day").check();
  await tick.check();
  await page.getByLabel("1 hour").check();
  await page.locator("#preview").getByText("1 hour ·").waitFor();
  await press(page, "Send appeal");
  await page.getByText("tick the box to confirm").waitFor();
  await inspect(page, "request-sooner");
  await tick.check();
  await page.reload();
  assert.ok(!(await tick.isChecked()));
  assert.equal((await appealsOf("max")).length, 1);
  await tick.check();
  await pressTwice(page, "Send appeal", page.getByText("approved automatically."));
  await page.goBack();
  await page.getByText("It replaces a grant").waitFor();
  const lengths = (await appealsOf("max")).map((it) => it.options.duration);
  assert.deepEqual(lengths, ["1h", "2d"]);
});

test("My access acts once, and only on what its list showed", async () => {
  const link = `/ui/request?resource=${DASHBOARD}&resource=${CUSTOMERS}&duration=24h`;
  const page = await open("ned", link);
  await stopUpdates(page);
  await press(page, "Send appeals");
  const dialog = page.getByRole("dialog");
  await page.getByRole("button", { name: "Cancel appeal" }).click();
  await pressTwice(dialog, "Cancel appeal", page.getByText("The appeal is canceled."));
  await page.goBack();
  await page.getByRole("link", { name: "Ask again" }).waitFor();

  // Another tab extends the grant, so this list's button is for a grant that has been replaced.
  const other = await open("ned", `/ui/request?resource=${DASHBOARD}&duration=2d`);
  await press(other, "Send appeal");
  await page.getByRole("button", { name: "Give up" }).click();
  await press(page, "Give up");
  await page.getByRole("alert").waitFor();
  assert.equal((await appealsOf("ned"))[0].grant.status, "active");

  await page.goto("/ui/access");
  await page.getByRole("button", { name: "Give up" }).click();
  await pressTwice(dialog, "Give up", page.getByText("The grant has ended."));
  await page.reload();
  await page.getByText("Revoked", { exact: true }).waitFor();
  assert.equal(await page.getByRole("button", { name: "Give up" }).count(), 0);
  await inspect(page, "access-ended");
});

test("the first of four tabs signs in to its long link, and Back after signing out asks", async () => {
  const context = await browser.newContext({ baseURL: company.url });
  const page = await context.newPage();
  const reason = "a:b ".repeat(900).trim();
  await page.goto(`/ui/request?resource=${CUSTOMERS}&description=${reason.replaceAll(" ", "+")}`);
  for (const link of ["/ui/inbox", "/ui/access", "/ui"]) await (await context.newPage()).goto(link);
  await signIn(page, "ana@example.com");
  assert.equal(await page.getByLabel(REASON).inputValue(), reason);

  await page.goto("/ui/access");
  await page.getByRole("button", { name: "ana@example.com" }).click();
  await press(page, "Sign out");
  await page.goBack();
  await page.getByText("Sign in again to go on").waitFor();
  await page.getByRole("link", { name: "Sign in" }).click();
  await page.locator("[name=login]").waitFor();
});

test("the form follows the chosen role's policy, and offers only what one may request", async () => {
  const link = `/ui/request?resource=${PAYMENTS}`;
  const shift = "8 hours";
  const page = await open("sre-1", link);
  const ticket = page.getByLabel("Which incident or change is this for?");
  await ticket.fill("INC-7");
  await page.getByText("Break glass", { exact: true }).click();
  await page.getByRole("radio", { name: shift }).waitFor({ state: "detached" });
  await page.getByText("Read only", { exact: true }).click();
  await page.getByRole("radio", { name: shift }).waitFor({ state: "attached" });
  assert.equal(await ticket.inputValue(), "INC-7");

  const outsider = await open("ana", link);
  await outsider.getByText("You cannot request Break glass, which is for the group sre.").waitFor();
  assert.equal(await outsider.getByRole("radio", { name: "Break glass" }).count(), 0);
  await inspect(outsider, "request-ineligible");
});
