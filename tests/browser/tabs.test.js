// One person with two tabs, which share a sign-in and its cookies.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import {
  become,
  button,
  CUSTOMERS,
  PAYMENTS,
  keepsSaying,
  launch,
  newPage,
  newTab,
  press,
  sees,
  serveDemo,
} from "./support.js";

const [browser, server] = await Promise.all([launch(), serveDemo()]);
after(() => (server.stop(), browser.close()));

/**
 * @param {import("node:test").TestContext} t
 * @param {string} name
 * @param {string} path
 */
async function twoTabs(t, name, path) {
  const first = await newPage(browser, server);
  t.after(() => first.context().close());
  await become(first, name);
  const tabs = [first, await newTab(first.context())];
  for (const tab of tabs) await tab.goto(path);
  return tabs;
}

test("each tab's request is its own, and My access follows the other tab", async (t) => {
  const [first, second] = await twoTabs(t, "ivy", `/ui/request?resource=${CUSTOMERS}`);
  await first.getByLabel("Why do you need it?").fill("From the first");
  await second.getByLabel("Why do you need it?").fill("From the second");
  await first.reload();
  await press(first, "Send appeal");
  await sees(first, "From the first");
  await press(second, "Send appeal");
  await keepsSaying(second, /an appeal for this role is already waiting/i);
  assert.equal(await second.getByLabel("Why do you need it?").inputValue(), "From the second");

  await second.goto("/ui/access");
  await sees(second, "Pending");
  await button(first, "Cancel appeal").click();
  await first.getByLabel("Reason").fill("Not needed");
  await first.reload();
  await button(first, "Cancel appeal").click();
  await press(first, "Cancel appeal");
  await sees(first, "Not needed");
  await second.getByRole("link", { name: "Ask again" }).waitFor();
});

test("an update keeps the keyboard's place, and what was typed in a dialog", async (t) => {
  const link = `/ui/request?resource=${CUSTOMERS}&resource=${PAYMENTS}&answer.ticket=INC-1`;
  const [first, second] = await twoTabs(t, "lea", link);
  await press(first, "Send appeals");
  await second.goto("/ui/access");
  /** @type {(tab: import("playwright-core").Page, resource: string) => import("playwright-core").Locator} */
  const cancel = (tab, resource) =>
    button(tab.locator("li", { hasText: resource }), "Cancel appeal");
  await cancel(second, "payments").press("Enter");
  await second.getByRole("dialog").getByLabel("Reason").fill("Half a thought");
  await second.keyboard.press("Escape");

  await cancel(first, "customers").click();
  await press(first, button(first.getByRole("dialog"), "Cancel appeal"));
  await second.getByRole("link", { name: "Ask again" }).waitFor();
  await second.keyboard.press("Enter");
  assert.equal(
    await second.getByRole("dialog").getByLabel("Reason").inputValue(),
    "Half a thought",
  );
});

test("ticks stay in their tab, and a tab cannot undo the other's decision", async (t) => {
  const [first, second] = await twoTabs(t, "security", "/ui/inbox");
  /** @type {(tab: import("playwright-core").Page, person: string) => import("playwright-core").Locator} */
  const card = (tab, person) => tab.locator("article", { hasText: `${person}@example.com` });
  await card(first, "kai").getByRole("checkbox").check();
  await press(first, button(card(first, "raj"), "Approve"));
  await sees(first, "1 selected");
  await press(second, button(card(second, "raj"), "Reject"));
  await keepsSaying(second, /Not rejected: .*raj@.*already approved by security@/);
  assert.ok(!(await card(second, "kai").getByRole("checkbox").isChecked()));
});

test("a form does not act as the person who signed in from another tab", async (t) => {
  const [first, second] = await twoTabs(t, "jon", `/ui/request?resource=${CUSTOMERS}`);
  await first.getByLabel("Why do you need it?").fill("For Jon");
  await become(second, "kit");
  await press(first, "Send appeal");
  await sees(first, "This form is from another sign-in");
  await second.goto("/ui/access");
  await sees(second, "Nothing here yet");
  await first.reload();
  assert.equal(await first.getByLabel("Why do you need it?").inputValue(), "For Jon");
});
