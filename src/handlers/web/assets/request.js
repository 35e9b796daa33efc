// The request form. This file is served after page.js as one module, so it can call its functions.

/** The server's limit on a link. */
const MAX_LINK_LENGTH = 4000;
/** The fields that belong to one attempt to send, and so are never part of the form's address. */
const UNSAVED_FIELDS = ["form_token", "key", "end_sooner"];

/** @param {HTMLFormElement} form */
function fieldsOf(form) {
  const fields = new URLSearchParams();
  new FormData(form).forEach((value, name) => fields.append(name, String(value)));
  return fields;
}

/**
 * A note in place of a region that could not be updated, with the server's explanation if it gave one.
 * @param {string} errorPage
 */
function refreshFailure(errorPage) {
  const shown = new DOMParser().parseFromString(errorPage, "text/html");
  const note = document.createElement("p");
  note.className = "note warn";
  const signIn = shown.querySelector("main a[href*='/ui/sign-in']");
  if (signIn) {
    note.append("Your sign-in has ended. What you typed is kept. ", signIn);
    signIn.removeAttribute("class");
  } else {
    const explanation = shown.querySelector(".failure p")?.textContent;
    note.textContent = explanation ?? "This could not be updated. Press Search to try again.";
  }
  return note;
}

/**
 * Returns a function that re-renders `region` from the form. Only one request is in flight at a time,
 * so that typing does not start many Lambda instances and responses cannot arrive out of order.
 * @param {HTMLFormElement} form
 * @param {HTMLElement} region
 * @param {string} path
 * @returns {() => void}
 */
function refresher(form, region, path) {
  let timer = 0;
  let queue = Promise.resolve();
  let newest = 0;

  /** @param {number} turn */
  async function refresh(turn) {
    if (turn !== newest) return;
    try {
      const answer = await fetch(path, { method: "POST", body: fieldsOf(form) });
      const markup = await answer.text();
      if (turn !== newest) return;
      // This is our own markup, in which the server has escaped all users' text.
      if (answer.ok) region.innerHTML = markup;
      else region.replaceChildren(refreshFailure(markup));
      showLocalTimes(region);
    } catch {
      region.replaceChildren(refreshFailure(""));
    }
    if (turn === newest) region.removeAttribute("aria-busy");
  }

  return () => {
    const turn = ++newest;
    region.setAttribute("aria-busy", "true");
    clearTimeout(timer);
    timer = window.setTimeout(() => (queue = queue.then(() => refresh(turn))), 200);
  };
}

/**
 * Replaces the parts of the form that depend on the role or on the account, as the server renders them now.
 * @param {HTMLFormElement} form
 * @param {string} leader `role` or `account`
 */
async function renewFollowers(form, leader) {
  const parts = form.querySelectorAll(`[data-follows="${leader}"]`);
  if (parts.length === 0) return;
  const sent = fieldsOf(form);
  const answer = await fetch(form.action, { method: "POST", body: sent });
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  // What has been typed since would be overwritten, so the server is asked again.
  if (String(fieldsOf(form)) !== String(sent)) return renewFollowers(form, leader);
  const focused = document.activeElement?.getAttribute("name");
  for (const part of form.querySelectorAll(`[data-follows="${leader}"]`)) {
    const renewed = page.getElementById(part.id);
    if (!renewed) continue;
    const hadFocus = part.contains(document.activeElement);
    part.replaceWith(renewed);
    const fields = [...renewed.querySelectorAll("input")];
    if (hadFocus) (fields.find(({ name }) => name === focused) ?? fields[0])?.focus();
  }
}

/** @param {string} name */
function isFreeText(name) {
  return /^(description$|answer\.|parameter\.)/.test(name);
}

/**
 * Writes the form into the address, so that after Back or a reload the server renders both the fields and
 * the preview from the same values. Text that does not fit stays in this tab's storage, under the id in
 * the field `draft`.
 * @param {HTMLFormElement} form
 */
function saveRequestForm(form) {
  /** @param {string[][]} fields */
  const linkTo = (fields) => `/ui/request?${new URLSearchParams(fields)}`;
  const idField = /** @type {HTMLInputElement} */ (form.elements.namedItem("draft"));
  const fields = [...fieldsOf(form)].filter(
    ([name, value]) => value && name !== "draft" && !UNSAVED_FIELDS.includes(name),
  );
  let link = linkTo(fields);
  try {
    if (link.length > MAX_LINK_LENGTH) {
      idField.value ||= crypto.randomUUID();
      const texts = fields.filter(([name]) => isFreeText(name));
      sessionStorage.setItem(`request ${idField.value}`, JSON.stringify(texts));
      link = linkTo([...fields.filter(([name]) => !isFreeText(name)), ["draft", idField.value]]);
    } else {
      idField.value = "";
    }
    if (link.length <= MAX_LINK_LENGTH)
      history.replaceState(history.state, "", link + location.hash);
  } catch {
    // A browser may refuse storage, or limit how often the address changes. The form still works.
  }
}

/**
 * Fills in the text that `saveRequestForm` left out of the address.
 * @param {HTMLFormElement} form
 * @returns {boolean} whether there was any
 */
function restoreRequestForm(form) {
  const id = new URLSearchParams(location.search).get("draft");
  /** @type {string[][]} */
  const texts = JSON.parse((id && sessionStorage.getItem(`request ${id}`)) || "[]");
  for (const [name, value] of texts) {
    const field = form.elements.namedItem(name);
    if (field instanceof HTMLInputElement || field instanceof HTMLTextAreaElement) {
      field.value ||= value;
    }
  }
  return texts.length > 0;
}

/** @param {HTMLFormElement} form */
function followRequestForm(form) {
  const results = document.getElementById("results");
  const previewRegion = document.getElementById("preview");
  const search = results && refresher(form, results, "/ui/request/results");
  const preview = previewRegion && refresher(form, previewRegion, "/ui/request/preview");

  form.addEventListener("input", ({ target }) => {
    if (!(target instanceof HTMLElement)) return;
    saveRequestForm(form);
    if (target.id === "q") return search?.();
    target.removeAttribute("aria-invalid");
    target.closest(".field")?.querySelector(".error")?.replaceChildren();
    if (!previewRegion?.contains(target)) preview?.();
  });
  form.addEventListener("change", async ({ target }) => {
    if (!(target instanceof HTMLInputElement)) return;
    const leader = target.name === "account_id" ? "account" : target.dataset.leads;
    if (!leader) return;
    // If this fails, the preview says so too, and the server still checks the form when it is sent.
    await renewFollowers(form, leader).catch(() => {});
    saveRequestForm(form);
    preview?.();
  });
  // Enter in any field would press the form's first button, which is Search.
  form.addEventListener("keydown", (event) => {
    const { target, key, isComposing } = event;
    if (key === "Enter" && !isComposing && target instanceof HTMLInputElement) {
      if (target.id !== "q") event.preventDefault();
    }
  });
  // A page from the back-forward cache has an old preview, and the key of a request that may have been sent.
  window.addEventListener("pageshow", ({ persisted }) => persisted && location.reload());

  // A date's preview depends on this browser's time zone, which a link may lack.
  const hasDate = form.querySelector(".until:checked") && !form.hasAttribute("data-refused");
  if (restoreRequestForm(form) || hasDate) preview?.();
  if (previewRegion || address) saveRequestForm(form);
  /** @type {HTMLElement | null} */ (form.querySelector("[aria-invalid]"))?.focus();
}

const requestForm = document.getElementById("request");
if (requestForm instanceof HTMLFormElement) followRequestForm(requestForm);
