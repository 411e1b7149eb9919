// Replaces the page's content every few seconds, and says so when it cannot.
"use strict";

const PAUSE = 3000;
const PATIENCE = 10000;

async function update() {
  try {
    const response = await fetch(location.origin + location.pathname + location.search, {
      signal: AbortSignal.timeout(PATIENCE),
    });
    show(new DOMParser().parseFromString(await response.text(), "text/html"));
    setStale(false);
  } catch {
    setStale(true);
  }
  setTimeout(update, PAUSE);
}

function show(page) {
  const main = document.querySelector("main");
  const focused = [...main.querySelectorAll("a")].indexOf(document.activeElement);
  const fresh = [...page.querySelector("main").children];
  // Whatever has not changed stays, and with it any text that is selected there.
  fresh.forEach((element, index) => {
    const present = main.children[index];
    if (!present) main.append(element);
    else if (!present.isEqualNode(element)) present.replaceWith(element);
  });
  [...main.children].slice(fresh.length).forEach((element) => element.remove());
  main.querySelectorAll("a")[focused]?.focus({ preventScroll: true });
  document.title = page.title;
}

function setStale(stale) {
  document.getElementById("stale").hidden = !stale;
  document.body.classList.toggle("stale", stale);
}

setTimeout(update, PAUSE);
