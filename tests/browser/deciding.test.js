// The actions of the inbox and of an appeal's screen, under Back, a reload, a stale screen and a double click.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";

import {
  become,
  button,
  doubleClick,
  inspect,
  keepsSaying,
  launch,
  newPage,
  press,
  sees,
  serveDemo,
  stopUpdates,
} from "./support.js";

/** @typedef {import("playwright-core").Page} Page */
/** @typedef {import("playwright-core").Locator} Locator */

const [browser, server] = await Promise.all([launch(), serveDemo()]);
after(() => (server.stop(), browser.close()));

/** @param {string} name */
const address = (name) => `${name}@example.com`;

/**
 * @param {string} name
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
async function api(name, method, path, body) {
  const headers = { "x-auth-email": address(name), "content-type": "application/json" };
  const url = `${server.url}/api/v1beta1${path}`;
  const answer = await fetch(url, { method, headers, body: JSON.stringify(body) });
  assert.ok(answer.ok, await answer.clone().text());
  return answer.json();
}

/** @param {string} id */
const read = async (id) => (await api("admin", "GET", `/appeals/${id}`)).appeal;
/** @param {string[]} ids */
const statuses = async (ids) => (await Promise.all(ids.map(read))).map((it) => it.status);

/**
 * A resource of one test's own, with a step that `NAME`, `NAME-2` and `NAME-3` decide.
 * @param {string} name
 * @param {object} rules more keys for the step
 * @param {object} settings more keys for the provider
 */
async function catalog(name, rules = {}, settings = {}) {
  const approvers = [name, `${name}-2`, `${name}-3`].map(address);
  const steps = [{ name: "lead", strategy: "manual", approvers, ...rules }];
  await api("admin", "POST", "/policies", { id: name, steps });
  const roles = [{ id: "ro", name: "Read only", permissions: ["SELECT"] }];
  const resources = [{ type: "database", policy: { id: name }, roles }];
  await api("admin", "POST", "/providers", { type: "postgres", urn: name, resources, ...settings });
  const identity = { provider_type: "postgres", provider_urn: name, type: "database" };
  await api("admin", "POST", "/resources", { ...identity, id: name, name, urn: `db/${name}` });
  return {
    /** Makes one appeal for each person, and waits until the inbox has them. */
    async request(/** @type {string[]} */ ...people) {
      /** @type {string[]} */
      const ids = [];
      const resources = [{ id: name, role: "ro", options: { duration: "24h" } }];
      for (const person of people) {
        ids.push((await api(person, "POST", "/appeals", { resources })).appeals[0].id);
      }
      const inbox = async () => JSON.stringify(await api(name, "GET", "/me/approvals"));
      for (const id of ids) while (!(await inbox()).includes(id));
      return ids;
    },
    /** Votes as the second approver. */
    vote: (/** @type {string} */ id, action = "approve") =>
      api(`${name}-2`, "POST", `/appeals/${id}/approvals/lead`, { action }),
  };
}

/**
 * @param {import("node:test").TestContext} t
 * @param {string} name
 * @param {string} path
 * @param {import("playwright-core").BrowserContextOptions} options
 */
async function open(t, name, path, options = {}) {
  const page = await newPage(browser, server, options);
  t.after(() => page.close());
  await become(page, name);
  await page.goto(path);
  return page;
}

/** @type {(page: Page, person: string) => Locator} */
const card = (page, person) => page.locator("article", { hasText: address(person) });

test("ticks and reasons stay with their appeals while the list changes", async (t) => {
  const { request, vote } = await catalog("ticks");
  const ids = await request("amy", "ben", "cat", "dan");
  const page = await open(t, "ticks", "/ui/inbox?q=ticks");
  for (const person of ["dan", "ben", "amy"]) {
    await card(page, person).getByRole("checkbox").check();
  }
  await card(page, "ben").getByLabel("Your reason").fill("For Ben");
  await page.getByLabel("Reason for the selected").fill("For the rest");
  await card(page, "cat").getByRole("link").click();
  await page.waitForURL(/appeals/);
  await vote(ids[3]);
  ids.push(...(await request("eli", "fay")));
  await page.goBack();
  await sees(page, "2 selected");
  await page.reload();
  await doubleClick(page, button(card(page, "cat"), "Approve"));
  await keepsSaying(page, "You approved 1 appeal.");
  assert.equal(await page.getByLabel("Filter the inbox").inputValue(), "ticks");
  await inspect(page, "inbox-decided");

  await doubleClick(page, button(page, "Reject selected"));
  await keepsSaying(page, "You rejected 2 appeals.");
  const expected = ["rejected", "rejected", "approved", "approved", "pending", "pending"];
  assert.deepEqual(await statuses(ids), expected);
  const reasons = (await Promise.all(ids.slice(0, 3).map(read))).map(
    (it) => it.approvals[0].reason,
  );
  assert.deepEqual([reasons[0], reasons[1], reasons[2] || ""], ["For the rest", "For Ben", ""]);
  assert.equal(await page.getByLabel("Reason for the selected").inputValue(), "");
});

test("without the script, Back moves no tick to another appeal", async (t) => {
  const { request } = await catalog("plain");
  await request("amy", "ben");
  const page = await open(t, "plain", "/ui/inbox", { javaScriptEnabled: false });
  await card(page, "ben").getByRole("checkbox").check();
  await page.goto("/ui/access");
  await request("cat");
  await page.goBack();
  assert.equal(await card(page, "cat").getByRole("checkbox").isChecked(), false);
});

test("a second click just after the reload decides nothing", async (t) => {
  const { request } = await catalog("twice");
  const ids = await request("amy", "ben");
  const page = await open(t, "twice", "/ui/inbox");
  // The moment after the reload is made to last, so that the machine's speed does not matter.
  await page.addInitScript(() => {
    const pause = () => document.getAnimations().forEach((animation) => animation.pause());
    document.addEventListener("animationstart", pause);
    document.addEventListener("submit", () => (document.title = "submitted"));
  });
  await press(page, button(card(page, "ben"), "Approve"));
  const next = await button(card(page, "amy"), "Approve").boundingBox();
  assert.ok(next);
  await page.mouse.click(next.x + 10, next.y + 10);
  assert.match(await page.title(), /Inbox/);
  assert.deepEqual(await statuses(ids), ["pending", "approved"]);

  await page.evaluate(() => document.getAnimations().forEach((animation) => animation.finish()));
  await doubleClick(page, button(card(page, "amy"), "Reject"));
  await keepsSaying(page, "You rejected 1 appeal.");
});

test("a stale inbox says who decided first, and decides the rest", async (t) => {
  const { request, vote } = await catalog("stale");
  const ids = await request("amy", "ben", "cat", "dan");
  const page = await open(t, "stale", "/ui/inbox");
  await vote(ids[0]);
  await press(page, button(card(page, "amy"), "Reject"));
  await keepsSaying(page, /Not rejected: Read only on stale.*amy@.*approved by stale-2@/);
  await vote(ids[1], "reject");
  await press(page, button(card(page, "ben"), "Approve"));
  await keepsSaying(page, /Not approved: .*ben@.*rejected by stale-2@/);

  await page.getByLabel("Select all").check();
  await api("cat", "PUT", `/appeals/${ids[2]}/cancel`);
  ids.push(...(await request("eli")));
  await doubleClick(page, button(page, "Approve selected"));
  await keepsSaying(page, /Not approved: .*canceled by cat@/);
  await inspect(page, "inbox-conflict");
  const expected = ["approved", "rejected", "canceled", "approved", "pending"];
  assert.deepEqual(await statuses(ids), expected);
});

for (const [label, done, other] of [
  ["Approve", "approved", "reject"],
  ["Reject", "rejected", "approve"],
]) {
  test(`${label} on an appeal's screen acts once, and not on a stale screen`, async (t) => {
    const { request, vote } = await catalog(done);
    const [first, second] = await request("amy", "ben");
    const page = await open(t, done, `/ui/appeals/${first}`);
    await sees(page, "Yours is the last approval.");
    await page.getByLabel("Your reason").fill("Checked");
    await page.reload();
    await doubleClick(page, button(page, label));
    await keepsSaying(page, `${address(done)} ${done} the step`);
    assert.equal((await read(first)).approvals[0].reason, "Checked");

    await stopUpdates(page);
    await page.goto(`/ui/appeals/${second}`);
    await vote(second, other);
    await press(page, label);
    await keepsSaying(page, new RegExp(`was already \\w+ by ${done}-2@`));
  });
}

test("cancel and revoke keep the focus in their dialog, act once, and explain a conflict", async (t) => {
  const { request, vote } = await catalog("ending");
  const [first] = await request("amy");
  const page = await open(t, "amy", `/ui/appeals/${first}`);
  const dialog = page.getByRole("dialog");
  await button(page, "Cancel appeal").press("Enter");
  await dialog.locator(":focus").waitFor();
  for (const key of ["Tab", "Shift+Tab"].flatMap((key) => Array(4).fill(key))) {
    await page.keyboard.press(key);
    assert.equal(await dialog.locator(":focus").count(), 1);
  }
  await page.keyboard.press("Escape");
  await page.keyboard.press("Enter");
  await page.mouse.click(5, 300);
  await dialog.waitFor({ state: "hidden" });
  await button(page, "Cancel appeal").click();
  await doubleClick(page, button(dialog, "Cancel appeal"));
  await keepsSaying(page, "amy@example.com canceled the appeal");

  const [second] = await request("amy");
  await page.goto(`/ui/appeals/${second}`);
  await button(page, "Cancel appeal").click();
  await vote(second);
  await press(page, button(dialog, "Cancel appeal"));
  await keepsSaying(page, "was already approved by ending-2@example.com");
  await button(page, "Give up").click();
  await doubleClick(page, button(dialog, "Give up"));
  await keepsSaying(page, "amy@example.com revoked the grant");

  const [third] = await request("amy");
  await vote(third);
  await page.goto(`/ui/appeals/${third}`);
  await button(page, "Give up").click();
  await api("admin", "PUT", `/grants/${(await read(third)).grant.id}/revoke`, { reason: "Done" });
  await press(page, button(dialog, "Give up"));
  await keepsSaying(page, "was already revoked by admin@example.com");
});

test("approvers change once, and dropping a vote needs confirming", async (t) => {
  const rules = { min_approvals: 2, dont_allow_self_approval: true };
  const { request, vote } = await catalog("panel", rules);
  const [id] = await request("amy");
  const page = await open(t, "admin", `/ui/appeals/${id}`);
  await page.getByText("Change approvers").click();
  await page.getByLabel("Add an approver").fill(address("amy"));
  await press(page, "Add");
  await keepsSaying(page, "Add someone else");
  await page.getByLabel("Add an approver").fill(address("ben"));
  await doubleClick(page, button(page, "Add"));
  await keepsSaying(page, "added ben@example.com to lead");

  await page.getByText("Change approvers").click();
  await doubleClick(page, button(page, "Remove panel-3@example.com"));
  await keepsSaying(page, "removed panel-3@example.com from lead");
  await page.getByText("Change approvers").click();
  await vote(id);
  await press(page, "Remove panel-2@example.com");
  await keepsSaying(page, "drops the approval that they gave");
  await inspect(page, "appeal-drop-vote");
  assert.equal((await read(id)).approvals[0].approvers.length, 3);
  await doubleClick(page, button(page, "Remove and drop the approval"));
  await keepsSaying(page, "removed panel-2@example.com from lead");
  assert.deepEqual((await read(id)).approvals[0].approvers, ["panel", "ben"].map(address));

  await page.getByText("Change approvers").click();
  await page.getByLabel("Add an approver").fill(address("cat"));
  await api("amy", "PUT", `/appeals/${id}/cancel`);
  await press(page, "Add");
  await keepsSaying(page, "was already canceled by amy@example.com");
});

test("a change of owner does not overwrite one that the screen did not show", async (t) => {
  const { request, vote } = await catalog("owning");
  const [id] = await request("amy");
  await vote(id);
  const page = await open(t, "admin", `/ui/appeals/${id}`);
  await page.getByText("Change the owner").click();
  await page.getByLabel("New owner").fill(address("ben"));
  await page.getByLabel("Reason").last().fill("Amy moves on");
  await api("admin", "PATCH", `/grants/${(await read(id)).grant.id}`, { owner: address("cat") });
  await press(page, "Change owner");
  await keepsSaying(page, "The owner has changed to cat@example.com");
  assert.equal((await read(id)).grant.owner, address("cat"));
  await doubleClick(page, button(page, "Change owner"));
  await keepsSaying(page, "made ben@example.com the grant's owner");
  await sees(page, "Amy moves on");
});

test("Try again now asks once, and does no harm on a stale screen", async (t) => {
  let status = 403;
  const target = createServer((_, answer) => answer.writeHead(status).end()).listen(0, "127.0.0.1");
  t.after(() => target.close().closeAllConnections());
  await once(target, "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (target.address());
  const secret = `whsec_${btoa("made up for this test, and long")}`;
  const provisioning = { kind: "webhook", url: `http://127.0.0.1:${port}/`, secret };
  const { request, vote } = await catalog("retry", {}, { provisioning });
  const [id] = await request("amy");
  await vote(id);
  const page = await open(t, "admin", `/ui/appeals/${id}`);
  await doubleClick(page, button(page, "Try again now"));
  const asked = "admin@example.com asked for the other system to be updated";
  await keepsSaying(page, asked);
  assert.equal(await page.getByText(asked).count(), 1);

  await button(page, "Try again now").waitFor();
  await stopUpdates(page);
  status = 200;
  const grant_ids = [(await read(id)).grant.id];
  await api("admin", "POST", "/provisioning/retry", { grant_ids });
  while ((await read(id)).grant.status_in_provider !== "active");
  await press(page, "Try again now");
  await page.unrouteAll();
  await page.reload();
  await sees(page, "In place");
});

test("without the script, deciding one card keeps what is typed on another", async (t) => {
  const { request } = await catalog("typed");
  await request("amy", "ben");
  const page = await open(t, "typed", "/ui/inbox", { javaScriptEnabled: false });
  await card(page, "amy").getByRole("checkbox").check();
  await card(page, "amy").getByLabel("Your reason").fill("Größe & 100%");
  await press(page, button(card(page, "ben"), "Approve"));
  assert.ok(await card(page, "amy").getByRole("checkbox").isChecked());
  assert.equal(await card(page, "amy").getByLabel("Your reason").inputValue(), "Größe & 100%");
});

test("a status updates by itself, but not under a dialog or typing, or in a hidden tab", async (t) => {
  const { request, vote } = await catalog("live");
  const [id] = await request("live");
  const page = await open(t, "live", "/ui/access");
  await page.clock.install();
  await page.goto(`/ui/appeals/${id}`);
  await page.clock.pauseAt(Date.now() + 600_000);
  await page.evaluate(() => {
    const { fetch } = window;
    const { dataset } = document.documentElement;
    dataset.polls = "0";
    window.fetch = (...all) => ((dataset.polls = String(Number(dataset.polls) + 1)), fetch(...all));
  });
  const polls = async () => Number(await page.locator("html").getAttribute("data-polls"));
  // A poll is scheduled only after the one before has been handled.
  const twoPolls = async () => {
    for (const until = (await polls()) + 2; (await polls()) < until;)
      await page.clock.runFor(30_000);
  };
  const setHidden = (/** @type {boolean} */ value) =>
    page.evaluate((value) => {
      Object.defineProperty(document, "hidden", { value, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }, value);

  await setHidden(true);
  const before = await polls();
  await page.clock.runFor(120_000);
  assert.equal(await polls(), before);
  await setHidden(false);

  await page.getByLabel("Your reason").fill("Half a thou");
  await vote(id);
  await twoPolls();
  assert.equal(await page.getByLabel("Your reason").inputValue(), "Half a thou");
  await button(page, "Cancel appeal").click();
  await page.getByLabel("Your reason").evaluate((field) => Object.assign(field, { value: "" }));
  await button(page, "Keep it").focus();
  await twoPolls();
  assert.ok(await page.getByRole("dialog").isVisible());
  await page.keyboard.press("Escape");
  await page.clock.resume();
  await setHidden(false);
  await page.locator("h1").getByText("Approved").waitFor();
});
