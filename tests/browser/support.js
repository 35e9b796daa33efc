// What the browser's tests share: `appeals serve`, an OpenID provider and Chromium, all on loopback.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync } from "node:fs";
import { createServer } from "node:http";
import { createInterface } from "node:readline";

import axe from "axe-core";
import Provider from "oidc-provider";
import { chromium } from "playwright-core";

/** @typedef {import("playwright-core").Page} Page */
/** @typedef {import("playwright-core").Locator} Locator */
/** @typedef {import("playwright-core").Browser} Browser */
/** @typedef {{url: string, stop: () => void}} Server */

export const CHECKOUT = process.env.CHECKOUT ?? "";
export const CUSTOMERS = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e01";
export const PAYMENTS = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e04";
const CLIENT_SECRET = "made up: with+signs%";

/**
 * With none of the developer's own settings.
 * @param {string[]} words
 * @param {Record<string, string>} env
 */
export function appeals(words, env = {}) {
  return spawn(`${CHECKOUT}/target/debug/appeals`, words, { env });
}

/**
 * @param {import("node:stream").Readable} stream
 * @param {RegExp} pattern
 * @returns {Promise<string>} the pattern's group, in the first line that has it
 */
export async function printed(stream, pattern) {
  const lines = [];
  for await (const line of createInterface(stream)) {
    const found = pattern.exec(line);
    if (found) return found[1];
    lines.push(line);
  }
  throw new Error(`no line matches ${pattern}: ${lines.join("\n")}`);
}

/**
 * @param {string[]} flags
 * @returns {Promise<Server>}
 */
export async function serveDemo(flags = []) {
  const child = appeals(["serve", "--demo", "--listen", "127.0.0.1:0", ...flags], {
    APPEALS_SECRET_OIDC_CLIENT_SECRET: CLIENT_SECRET,
  });
  child.stdout.resume();
  const url = await printed(child.stderr, /^The page is at (.*)\/ui$/);
  return { url, stop: () => child.kill() };
}

/**
 * The demo, signing in at oidc-provider. That takes any password, and the login as the address.
 * @param {"token" | "userinfo"} addressIn where the provider gives the address
 * @returns {Promise<Server>}
 */
export async function serveWithProvider(addressIn) {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  const issuer = `http://127.0.0.1:${port}`;
  const flags = ["--oidc-issuer", issuer, "--oidc-client-id", "appeals"];
  const demo = await serveDemo([...flags, "--allowed-domains", "example.com"]);
  const redirect_uris = [`${demo.url}/ui/callback`];
  const provider = new Provider(issuer, {
    clients: [{ client_id: "appeals", client_secret: CLIENT_SECRET, redirect_uris }],
    claims: { email: ["email", "email_verified"], profile: ["name"] },
    conformIdTokenClaims: addressIn === "userinfo",
    pkce: { required: () => true },
    findAccount: (_, login) => ({
      accountId: login,
      claims: () => ({ sub: login, email: login, email_verified: !login.startsWith("unverified") }),
    }),
  });
  server.on("request", provider.callback());
  const stop = () => {
    demo.stop();
    server.close().closeAllConnections();
  };
  return { url: demo.url, stop };
}

export function launch() {
  return chromium.launch({
    executablePath: process.env.CHROMIUM,
    // The provider's own page names a font on another host.
    args: ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"],
  });
}

/**
 * In a context of its own, so with its own cookies.
 * @param {Browser} browser
 * @param {Server} server
 * @param {import("playwright-core").BrowserContextOptions} options
 */
export async function newPage(browser, server, options = {}) {
  const defaults = { baseURL: server.url, locale: "en-GB", timezoneId: "Europe/Berlin" };
  return newTab(await browser.newContext({ ...defaults, ...options }));
}

/**
 * A tab shares its cookies with the others of its context, and has its own history and `sessionStorage`.
 * @param {import("playwright-core").BrowserContext} context
 */
export async function newTab(context) {
  const page = await context.newPage();
  page.setDefaultTimeout(20_000);
  page.on("pageerror", (error) => assert.fail(error));
  page.on("console", (line) => assert.doesNotMatch(line.text(), /Content Security Policy/));
  return page;
}

/**
 * Without a provider, `serve` lets a person choose.
 * @param {Page} page
 * @param {string} name
 */
export async function become(page, name) {
  await page.goto("/ui/sign-in");
  await page.getByLabel("Or any address").fill(`${name}@example.com`);
  await press(page, "Continue");
}

/**
 * Presses a button that leads to another screen, and waits for that.
 * @param {Page} page
 * @param {string | Locator} which
 */
export async function press(page, which) {
  const target = typeof which === "string" ? button(page, which).last() : which;
  await Promise.all([page.waitForEvent("load"), target.click()]);
}

/** @type {(within: Page | Locator, name: string) => Locator} */
export const button = (within, name) => within.getByRole("button", { name, exact: true });
/** @type {(page: Page, target: Locator) => Promise<unknown>} */
export const doubleClick = (page, target) =>
  Promise.all([page.waitForEvent("load"), target.dblclick()]);
/** @type {(page: Page, text: string | RegExp) => Promise<void>} */
export const sees = (page, text) => page.getByText(text).first().waitFor();

/**
 * Checks that the screen says this now, after a reload, and after leaving and going Back.
 * @param {Page} page
 * @param {string | RegExp} text
 */
export async function keepsSaying(page, text) {
  await sees(page, text);
  await page.reload();
  await sees(page, text);
  await page.goto("/ui/access");
  await page.goBack();
  await sees(page, text);
}

/** Keeps the screen stale, by failing the requests with which it would update itself. */
export const stopUpdates = (/** @type {Page} */ page) =>
  page.route(/\/ui\/(access|appeals)/, (route) =>
    route.request().isNavigationRequest() ? route.continue() : route.abort(),
  );

/**
 * Checks the screen wide and narrow, light and dark, and keeps a picture of each.
 * @param {Page} page
 * @param {string} name
 */
export async function inspect(page, name) {
  mkdirSync("screens", { recursive: true });
  await page.evaluate(axe.source);
  for (const width of [360, 1280]) {
    for (const colorScheme of /** @type {const} */ (["dark", "light"])) {
      const look = `${name}-${width}-${colorScheme}`;
      await page.setViewportSize({ width, height: 800 });
      await page.emulateMedia({ colorScheme });
      await page.screenshot({ path: `screens/${look}.png`, fullPage: true });
      /** @type {import("axe-core").AxeResults} */
      const { violations } = await page.evaluate("axe.run({ resultTypes: ['violations'] })");
      const faults = violations.flatMap(({ id, nodes }) =>
        nodes.map(({ html }) => `${id}: ${html}`),
      );
      assert.deepEqual(faults, [], look);
      const needed = await page.evaluate(() => document.documentElement.scrollWidth);
      assert.ok(needed <= width, `${look} scrolls sideways`);
    }
  }
}
