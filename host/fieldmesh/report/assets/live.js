// Keeps the live page up to date: fetches it again, and takes over whatever has changed.
"use strict";

(() => {
  const PAUSE_MS = 3000;
  const sections = (page) => [...page.querySelectorAll("main > section")];
  const outline = (page) => sections(page).map((part) => `${part.id} ${part.querySelectorAll(".figure").length}`).join();
  const lost = document.getElementById("lost");
  let shown = "";

  function update(section, fresh) {
    if (section.id === "explorer") {
      section.querySelector("#note").textContent = fresh.querySelector("#note").textContent;
      explore(JSON.parse(fresh.querySelector("#explorer-data").textContent));
    } else if (section.querySelector(".figure")) {
      const figures = fresh.querySelectorAll(".figure");
      section.querySelectorAll(".figure").forEach((element, i) => {
        const { data, layout } = JSON.parse(figures[i].textContent);
        draw(element, data, layout);
      });
    } else if (section.innerHTML !== fresh.innerHTML) {
      const { scrollTop, scrollLeft } = section.querySelector(".table") ?? {};
      section.replaceChildren(...fresh.childNodes);
      section.querySelector(".table")?.scrollTo(scrollLeft, scrollTop);
    }
  }

  async function refresh() {
    let text = null;
    try {
      const answer = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
      if (answer.ok) text = await answer.text();
    } catch {
      // The banner says so.
    }
    lost.hidden = text !== null;
    if (text === null || text === shown) return;
    shown = text;
    const page = new DOMParser().parseFromString(text, "text/html");
    if (outline(page) !== outline(document)) return location.reload();
    const fresh = sections(page);
    sections(document).forEach((section, i) => update(section, fresh[i]));
  }

  const again = () => setTimeout(() => (document.hidden ? again() : refresh().finally(again)), PAUSE_MS);
  again();
})();
