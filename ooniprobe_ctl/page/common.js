// Talking to oonid, and building elements. Text only ever enters the page as text nodes, because
// measured pages, deck files and collectors are all other people's writing.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// The API's messages start with a heading for programs, such as "Bad Request - ".
function inWords(message) {
  const cause = message.replace(/^[A-Za-z ]+ - (oonid\w*: )?/, "");
  return `${cause.replace(/^(?!oonid)./, (first) => first.toUpperCase())}.`;
}

export async function send(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    body: body && JSON.stringify(body),
  }).catch(() => {
    throw new ApiError(0, "oonid is not answering.");
  });
  if (!response.ok) {
    const reply = await response.json().catch(() => ({}));
    throw new ApiError(response.status, inWords(reply.error_message ?? `oonid answered with status ${response.status}`));
  }
  return response;
}

export async function call(path, body) {
  const response = await send(path, body);
  return response.status === 204 ? null : response.json();
}

export function report(error) {
  byId("problem-text").textContent = error.message;
  byId("problem").hidden = false;
}

// A handler that shows its errors, and ignores presses until it is done. A button that was really
// disabled would lose the keyboard's focus.
export function action(button, work) {
  return async (event) => {
    event.preventDefault();
    if (button.ariaDisabled === "true") return;
    button.ariaDisabled = "true";
    byId("problem").hidden = true;
    await work().catch(report);
    button.ariaDisabled = null;
  };
}

export function confirmed(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}

// Decks' and nettests' names by id, filled in as they are listed.
export const names = { deck: new Map(), nettest: new Map() };

export const nameOf = (type, id) => names[type].get(id) ?? id;
