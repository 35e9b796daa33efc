// A later start in the person's time zone, and an approval for less time.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import { become, CUSTOMERS, inspect, launch, newPage, press, sees, serveDemo } from "./support.js";

const [browser, server] = await Promise.all([launch(), serveDemo()]);
after(() => (server.stop(), browser.close()));

test("a start is typed in one time zone, read in another, shortened and canceled", async () => {
  const day = new Date(Date.now() + 3 * 86_400_000).toISOString().slice(0, 10);
  const ivy = await newPage(browser, server, { timezoneId: "Asia/Kolkata" });
  await become(ivy, "ivy");
  await ivy.goto(`/ui/request?resource=${CUSTOMERS}`);
  await ivy.getByLabel("At a set time").check();
  await sees(ivy, "Choose a day and a time.");
  await ivy.getByLabel("Day and time of the start").fill(`${day}T22:00`);
  await sees(ivy, /1 day, from .*22:00/);
  await ivy.reload();
  await sees(ivy, /Time zone: Asia\/(Kolkata|Calcutta)/);
  await sees(ivy, /1 day, from .*22:00/);
  await inspect(ivy, "request-later");
  await press(ivy, "Send appeal");
  const screen = new URL(ivy.url()).pathname;

  const stored = async () => {
    const headers = { "x-auth-email": "ivy@example.com" };
    const answer = await fetch(server.url + screen.replace("/ui", "/api/v1beta1"), { headers });
    return (await answer.json()).appeal;
  };
  assert.equal((await stored()).options.start_date, `${day}T16:30:00Z`);

  const approver = await newPage(browser, server, { timezoneId: "Asia/Tokyo" });
  for (let appeal = await stored(); appeal.status === "pending"; appeal = await stored()) {
    /** @type {{waiting_for: string[]}[]} */
    const steps = appeal.approvals;
    await become(approver, steps.flatMap((step) => step.waiting_for)[0].split("@")[0]);
    await approver.goto(screen);
    await sees(approver, /, 01:30$/);
    if (!appeal.approved_duration) {
      await approver.getByLabel("Approve for").selectOption("2h");
      await approver.reload();
      assert.equal(await approver.getByLabel("Approve for").inputValue(), "2h");
      await inspect(approver, "approve-for-less");
    }
    await press(approver, "Approve");
  }
  assert.equal((await stored()).options.expiration_date, `${day}T18:30:00Z`);

  await ivy.goto("/ui/access");
  await sees(ivy, "Upcoming");
  await sees(ivy, /2 hours, from .*22:00/);
  await inspect(ivy, "upcoming");
  await ivy.getByRole("button", { name: "Cancel appeal" }).first().click();
  await press(ivy, "Cancel appeal");
  assert.equal((await stored()).status, "canceled");
});
