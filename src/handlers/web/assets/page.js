// Progressive enhancement: every screen also works without this script.

document.documentElement.classList.add("has-script");
const { timeZone } = Intl.DateTimeFormat().resolvedOptions();

/** @param {ParentNode} root */
function showLocalTimes(root) {
  const format = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
  const full = new Intl.DateTimeFormat(undefined, { dateStyle: "full", timeStyle: "long" });
  for (const time of root.querySelectorAll("time")) {
    const date = new Date(time.dateTime);
    time.title = full.format(date);
    if (!time.classList.contains("relative")) time.textContent = format.format(date);
  }
}

/**
 * Keeps the ticks, text and choices inside each `data-draft` element for as long as the tab is open. The attribute's value
 * says what they are about, so they come back to the same appeal and step wherever it is on the screen.
 */
function keepDrafts() {
  document.addEventListener("input", ({ target }) => {
    if (target instanceof HTMLInputElement || target instanceof HTMLSelectElement)
      saveDraft(target);
  });
  // A form with `data-draft-once` is still on the screen after it has succeeded, and must then be empty again.
  const isDone = document.querySelector("main > .good[role=status]") !== null;
  for (const field of document.querySelectorAll("input")) {
    if (isDone && field.closest("[data-draft-once]")) saveDraft(field);
  }
  restoreDrafts();
}

function restoreDrafts() {
  for (const field of document.querySelectorAll("input")) {
    const key = draftKey(field);
    const saved = key && draftStorage()?.getItem(key);
    if (!saved) continue;
    if (field.type === "checkbox") field.checked = true;
    else field.value = saved;
  }
  for (const field of document.querySelectorAll("select")) {
    const key = draftKey(field);
    const saved = key && draftStorage()?.getItem(key);
    for (const option of field.options) if (option.value === saved) option.selected = true;
  }
}

/** @param {HTMLInputElement | HTMLSelectElement} field */
function saveDraft(field) {
  const key = draftKey(field);
  if (!key) return;
  const value = field.type === "checkbox" && !field.checked ? "" : field.value;
  if (value) draftStorage()?.setItem(key, value);
  else draftStorage()?.removeItem(key);
}

/** @param {HTMLInputElement | HTMLSelectElement} field */
function draftKey(field) {
  const subject = field.closest("[data-draft]")?.getAttribute("data-draft");
  return subject && field.type !== "hidden" ? `draft ${subject} ${field.name}` : null;
}

/** A browser that blocks storage throws on reading the property. */
function draftStorage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

/** @param {HTMLElement} counter */
function followSelection(counter) {
  const all = document.getElementById("select-all");
  const boxes = [...document.querySelectorAll("input")].filter((box) =>
    box.matches("[type=checkbox][name=step]"),
  );
  const sharedReason = counter.parentElement?.querySelector("input");
  function update() {
    const count = boxes.filter((box) => box.checked).length;
    counter.textContent = `${count} selected`;
    if (all instanceof HTMLInputElement) {
      all.checked = count === boxes.length;
      all.indeterminate = count > 0 && count < boxes.length;
    }
    return count;
  }
  document.addEventListener("change", ({ target }) => {
    if (all instanceof HTMLInputElement && target === all) {
      for (const box of boxes) box.checked = all.checked;
      boxes.forEach(saveDraft);
    }
    update();
  });
  // The reason was for appeals that have left the screen, and must not pass to the next selection.
  if (update() === 0 && sharedReason) {
    sharedReason.value = "";
    saveDraft(sharedReason);
  }
}

/** A popover needs no script to open, but does not hold the focus as a modal dialog must. */
function keepFocusInDialogs() {
  /** @param {Element} dialog */
  const controlsOf = (dialog) =>
    /** @type {HTMLElement[]} */ ([
      ...dialog.querySelectorAll("a[href], button:enabled, input:not([type=hidden]), textarea"),
    ]);
  const openDialog = () => document.querySelector(".dialog:popover-open");
  const enter = () => {
    const dialog = openDialog();
    if (!dialog) return;
    dialog.setAttribute("aria-modal", "true");
    if (!dialog.contains(document.activeElement)) controlsOf(dialog)[0]?.focus();
  };
  document.addEventListener("toggle", enter, { capture: true });
  document.addEventListener("keydown", (event) => {
    const dialog = openDialog();
    if (event.key !== "Tab" || !dialog) return;
    event.preventDefault();
    const controls = controlsOf(dialog);
    const at = controls.findIndex((control) => control === document.activeElement);
    const next = event.shiftKey ? Math.max(at, 0) - 1 : (at + 1) % controls.length;
    controls.at(next)?.focus();
  });
}

/**
 * While the screen has an element with `data-live`, fetches it again and shows what has changed. The pauses grow
 * from 2 to 30 seconds, and it gives up after a quarter of an hour. It stops in a hidden tab, and starts afresh
 * when the tab is shown.
 * @param {HTMLElement} main
 */
function followStatus(main) {
  const MAX_POLLS = 35;
  const NOTICE = ":scope > [role=status]";
  const INBOX_TAB = ".top nav [href='/ui/inbox']";
  let polls = 0;
  let timer = 0;
  let shown = withoutNotice(/** @type {HTMLElement} */ (main.cloneNode(true))).innerHTML;

  /**
   * The result of the last action is sent only once, so it is left out of the comparison and kept on the screen.
   * @param {HTMLElement} content
   */
  function withoutNotice(content) {
    content.querySelector(NOTICE)?.remove();
    return content;
  }

  function isInUse() {
    const fields = [...main.querySelectorAll("input"), ...main.querySelectorAll("textarea")];
    // Text that was left in a closed dialog is a draft, which comes back after the update.
    const isEdited = fields.some(
      (it) =>
        it === document.activeElement || (it.value !== it.defaultValue && !it.closest("[popover]")),
    );
    const isChosen = [...main.querySelectorAll("select")].some(
      (it) => it === document.activeElement || it.selectedIndex > 0,
    );
    const isOpen = main.querySelector(":popover-open, details[open]") !== null;
    return isEdited || isChosen || isOpen || getSelection()?.isCollapsed === false;
  }

  /** @param {Element} control */
  function targetOf(control) {
    return control.getAttribute("href") ?? control.getAttribute("popovertarget");
  }

  /** @param {HTMLElement} fresh */
  function show(fresh) {
    shown = fresh.innerHTML;
    const focused = document.activeElement;
    const notice = main.querySelector(NOTICE);
    main.replaceChildren(...(notice ? [notice] : []), ...fresh.childNodes);
    main.classList.add("updated");
    showLocalTimes(main);
    restoreDrafts();
    // Only a link or a dialog's button gets the focus back. Another button may now do something else.
    const target = focused && !focused.isConnected && targetOf(focused);
    const controls = [...main.querySelectorAll("a"), ...main.querySelectorAll("button")];
    if (target) controls.find((it) => targetOf(it) === target)?.focus({ preventScroll: true });
  }

  async function poll() {
    polls += 1;
    try {
      // A redirect leads to the sign-in, which only the person should start.
      const answer = await fetch(location.href, { redirect: "manual" });
      if (answer.type === "opaqueredirect") return;
      const page = new DOMParser().parseFromString(await answer.text(), "text/html");
      const fresh = answer.ok ? page.querySelector("main") : null;
      if (fresh && withoutNotice(fresh).innerHTML !== shown && !isInUse()) {
        show(fresh);
        const count = page.querySelector(INBOX_TAB)?.childNodes ?? [];
        document.querySelector(INBOX_TAB)?.replaceChildren(...count);
      }
    } catch {
      // The network is down, and the next poll may get through.
    }
    schedule();
  }

  function schedule() {
    clearTimeout(timer);
    if (document.hidden || polls >= MAX_POLLS || !main.querySelector("[data-live]")) return;
    timer = window.setTimeout(poll, Math.min(2000 * 1.5 ** polls, 30_000));
  }

  document.addEventListener("visibilitychange", () => {
    polls = 0;
    schedule();
  });
  schedule();
}

/**
 * Makes the audit's tabs take along the filters that were typed and not yet applied.
 * @param {HTMLFormElement} form
 */
function followFilters(form) {
  form.addEventListener("input", ({ target }) => {
    if (!(target instanceof HTMLInputElement || target instanceof HTMLSelectElement)) return;
    for (const tab of document.querySelectorAll("nav.views a")) {
      if (!(tab instanceof HTMLAnchorElement)) continue;
      const query = new URLSearchParams(tab.search);
      const isOtherStatus = target.name === "status" && !tab.hasAttribute("aria-current");
      query.set(isOtherStatus ? "other_status" : target.name, target.value);
      query.set("zone", timeZone);
      if (target.name === "q") query.delete("resource");
      tab.search = String(query);
    }
  });
}

/** The server ignores repeats too. Blocking them here keeps the first response on the screen. */
function ignoreDoubleClicks() {
  /** @type {EventTarget | null} */
  let pressed = null;
  document.addEventListener("submit", (event) => {
    if (pressed && event.submitter === pressed) return event.preventDefault();
    pressed = event.submitter;
    setTimeout(() => (pressed = null), 1500);
  });
}

// The answer to a form that failed takes an address, so that Back and a reload do not send the form again.
const { address } = document.body.dataset;
if (address) history.replaceState(history.state, "", address);
// This comes first, to see the markup as the server sent it. An update would remove a form's error unread.
const liveScreen = document.querySelector("[data-live]")?.closest("main");
if (liveScreen && !address) followStatus(liveScreen);
showLocalTimes(document);
ignoreDoubleClicks();
keepDrafts();
keepFocusInDialogs();
for (const field of document.querySelectorAll("input")) {
  if (field.name === "zone") field.value = timeZone;
}
for (const label of document.querySelectorAll("[data-zone]")) label.textContent = timeZone;
const filters = document.querySelector("form.filters");
if (filters instanceof HTMLFormElement) followFilters(filters);
const counter = document.getElementById("selected");
if (counter) followSelection(counter);
