// Audit and offboarding with Back, reload, a list that has changed and a double click.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";

import { become, inspect, launch, newPage, press, serveDemo } from "./support.js";

/** @typedef {import("playwright-core").Page} Page */

const [browser, server] = await Promise.all([launch(), serveDemo()]);
after(() => (server.stop(), browser.close()));

/** @param {string} path */
async function adminAt(path) {
  const page = await newPage(browser, server);
  await become(page, "admin");
  await page.goto(path);
  return page;
}

/** @param {Page} page */
function accounts(page) {
  return page.locator("tbody td:first-child bdi").allInnerTexts();
}

/**
 * Presses Revoke in the row with this text, and returns the dialog's own Revoke button.
 * @param {Page} page
 * @param {string} text
 */
async function openRevoke(page, text) {
  const row = page.getByRole("row").filter({ hasText: text });
  await row.getByRole("button", { name: "Revoke" }).click();
  return page.getByRole("dialog").getByRole("button", { name: "Revoke" });
}

test("the export has what is typed, and Back shows the filters of the list", async () => {
  const page = await adminAt("/ui/audit");
  await page.getByLabel("Account", { exact: true }).fill("noor@example.com");
  await page.getByLabel("Resource", { exact: true }).fill("custom");
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("button", { name: "Export CSV" }).click(),
  ]);
  assert.match(download.suggestedFilename(), /_account-noor@example.com_resource-customers-/);
  const lines = readFileSync(await download.path(), "utf8").split("\n");
  assert.match(lines[0], /^\ufeffaccount_id,/);
  assert.match(lines[1], /^noor@example.com,.*,revoked,/);
  assert.equal(lines[2], "");

  await page.getByLabel("Resource", { exact: true }).press("Enter");
  await page.getByText("Only on").waitFor();
  assert.deepEqual(await accounts(page), ["noor@example.com"]);
  await inspect(page, "audit-resource");
  await page.getByRole("link", { name: "Appeals", exact: true }).last().click();
  await page.getByLabel("Asked from").waitFor();
  assert.equal(await page.getByLabel("Resource", { exact: true }).inputValue(), "customers");
  await page.goBack();
  await page.goBack();
  assert.ok((await accounts(page)).length > 1);
  assert.equal(await page.getByLabel("Account", { exact: true }).inputValue(), "");
});

test("appeals are exported as JSON, by a filter that is folded away at first", async () => {
  const page = await adminAt("/ui/audit?of=appeals&account=dana@example.com");
  await page.getByText("More filters").click();
  await page.getByLabel("Policy").fill("production");
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("button", { name: "Export JSON" }).click(),
  ]);
  assert.match(download.suggestedFilename(), /^appeals-.*_policy-production.json$/);
  /** @type {{appeals: {answers: {ticket: string}}[]}} */
  const { appeals } = JSON.parse(readFileSync(await download.path(), "utf8"));
  assert.deepEqual(
    appeals.map((it) => it.answers.ticket),
    ["CHG-318", "INC-2041"],
  );
  await page.goto("/ui/audit?permanent=true");
  assert.deepEqual(await accounts(page), ["dana@example.com"]);
  await inspect(page, "audit-more-filters");
});

test("a tab takes along the filters that were typed and not applied", async () => {
  const page = await adminAt("/ui/audit?q=customers");
  await page.getByLabel("Account", { exact: true }).fill("noor@example.com");
  await page.getByLabel("Resource", { exact: true }).fill("acme:sales");
  await page.getByLabel("Status").selectOption("Ended");
  const tabs = page.getByRole("navigation", { name: "Records" });
  await press(page, tabs.getByRole("link", { name: "Appeals" }));
  assert.deepEqual(await accounts(page), ["noor@example.com"]);
  assert.equal(await page.getByLabel("Resource", { exact: true }).inputValue(), "sales");
  await press(page, tabs.getByRole("link", { name: "Grants" }));
  assert.equal(await page.getByLabel("Status").inputValue(), "inactive");
});

test("the answer to a form that failed survives a reload and Back, and is not sent again", async () => {
  const page = await adminAt("/ui/offboard?email=kai");
  await page.getByLabel("Reason").fill("Moved on");
  await press(page, "Offboard");
  await page.locator("[aria-invalid]").waitFor();
  /** @type {string[]} */
  const methods = [];
  page.on("request", (request) => methods.push(request.method()));
  await page.goto("/ui/audit");
  for (const comeBack of [() => page.goBack(), () => page.reload()]) {
    await comeBack();
    assert.equal(await page.getByLabel("Reason").inputValue(), "Moved on");
  }
  assert.ok(!methods.includes("POST"));
});

test("a text that several resources have asks which one is meant", async () => {
  const page = await adminAt("/ui/audit?q=acme:");
  await inspect(page, "audit-choose");
  await page.getByRole("link", { name: "sales bigquery dataset" }).click();
  await page.getByText("Only on").waitFor();
  assert.deepEqual(await accounts(page), ["loader@pipelines.example.com", "raj@example.com"]);
});

test("the account column stays readable with large text", async () => {
  const page = await adminAt("/ui/audit");
  for (const pixels of [16, 20, 24, 32]) {
    const width = await page.evaluate((pixels) => {
      document.documentElement.style.fontSize = `${pixels}px`;
      return document.querySelector("td")?.clientWidth ?? 0;
    }, pixels);
    assert.ok(width >= 9 * pixels, `${width} pixels wide with text of ${pixels}`);
  }
});

test("a revoke survives a double click, reload and Back, and a stale list ends no more", async () => {
  const path = "/ui/audit?account=dana@example.com&status=active";
  const [page, stale] = [await adminAt(path), await adminAt(path)];
  await (await openRevoke(page, "service-health")).dblclick();
  await page.getByText("The grant has ended.").waitFor();
  assert.deepEqual(await accounts(page), ["dana@example.com"]);
  await page.reload();
  assert.deepEqual(await accounts(page), ["dana@example.com"]);
  await page.goBack();
  assert.deepEqual(await accounts(page), ["dana@example.com"]);

  await press(stale, await openRevoke(stale, "service-health"));
  assert.deepEqual(await accounts(stale), ["dana@example.com"]);
  await stale.getByRole("link", { name: "Viewer on customers" }).waitFor();
});

test("the offboarding report keeps its words through impatience, reload and Back", async () => {
  const path = "/ui/offboard?email=kai@example.com";
  const [page, stale] = [await adminAt(path), await adminAt(path)];
  // Offboarding takes three seconds, so a third click comes after the script has stopped ignoring them.
  const sent = page.waitForRequest((request) => request.method() === "POST");
  await page.evaluate(() => {
    const button = /** @type {HTMLButtonElement} */ (document.querySelector("button.danger"));
    for (const delay of [0, 100, 2000]) setTimeout(() => button.click(), delay);
  });
  await sent;
  await page.getByText("Revoked 1 grant, canceled 1 appeal").waitFor();
  const report = await page.locator("main").innerText();
  await page.reload();
  assert.equal(await page.locator("main").innerText(), report);
  await page.getByRole("link", { name: "See their grants" }).click();
  await page.getByRole("heading", { name: "Audit" }).waitFor();
  await page.goBack();
  assert.equal(await page.locator("main").innerText(), report);

  await press(stale, "Offboard");
  await stale.getByRole("heading", { name: "kai@example.com is offboarded" }).waitFor();
  await page.reload();
  assert.equal(await page.locator("main").innerText(), report);
});

test("offboarding an only owner says where they are still named", async () => {
  const page = await adminAt("/ui/offboard?email=olga@example.com");
  await press(page, "Offboard");
  const owners = page.getByRole("listitem").filter({ hasText: "the resource customers" });
  await owners.getByText("No one else").waitFor();
  await inspect(page, "offboarded-owner");
});
