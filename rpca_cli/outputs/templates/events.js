// The grid of events: playing, sorting and keeping them.
const data = JSON.parse(byId("data").textContent), events = data.events, grid = byId("events");

function download(name, text, type) {
  const link = Object.assign(document.createElement("a"), { download: name });
  link.href = URL.createObjectURL(new Blob([text], { type }));
  link.click();
}

if (grid) {
  const video = byId("event-video"), still = byId("still"), unplayable = new Set();
  const eventOf = new Map([...grid.children].map((card, index) => [card, Object.assign(events[index], { card, index })]));
  const pictureOf = (event) => event.card.querySelector("img").src;
  let current = events[0], flipping;

  function showShot(event, [picture, boxes]) {
    still.src = picture ?? pictureOf(event);
    byId("still-boxes").replaceChildren(...boxes.map(([left, top, width, height]) => {
      const box = Object.assign(document.createElement("span"), { className: "box" });
      box.style.cssText = `left:${left}%;top:${top}%;width:${width}%;height:${height}%`;
      return box;
    }));
  }

  const showBest = (event) => showShot(event, event.shots.find(([picture]) => !picture) ?? [null, []]);

  // The first way that the browser can play; failing all, the page's own pictures.
  function play(event) {
    const way = event.videos.find((stretches) => stretches.every(([file]) => !unplayable.has(file)));
    clearInterval(flipping);
    video.onloadedmetadata = video.ontimeupdate = video.onended = video.onerror = null;
    video.pause();
    video.hidden = !way;
    showBest(event);
    if (way) return playStretches(event, way);
    if (event.shots.length < 2) return;
    let shown = 0;
    const pause = Math.min(500, Math.max(150, 1000 * event.seconds / event.shots.length));
    flipping = setInterval(() => showShot(event, event.shots[shown++ % event.shots.length]), pause);
  }

  function playStretches(event, [[file, start, end], ...rest]) {
    const giveUp = () => { unplayable.add(file); play(event); };
    const begin = () => {
      // With a codec that it lacks, a browser may still play the sound.
      if (!video.videoWidth) return giveUp();
      video.currentTime = start;
      video.play().catch(() => {});
      video.onended = video.ontimeupdate = () => {
        if (video.currentTime < end && !video.ended) return;
        video.onended = video.ontimeupdate = null;
        rest.length ? playStretches(event, rest) : video.pause();
      };
    };
    Object.assign(video, { onerror: giveUp, onloadedmetadata: begin });
    if (video.getAttribute("src") === file && video.readyState) begin();
    else video.src = file;
  }

  function choose(event) {
    // Only the current card is in the order of the Tab key.
    for (const control of current.card.querySelectorAll("[tabindex]")) control.tabIndex = -1;
    current.card.removeAttribute("aria-current");
    current = event;
    for (const control of event.card.querySelectorAll("[tabindex]")) control.tabIndex = 0;
    event.card.setAttribute("aria-current", "true");
    event.card.firstElementChild.focus({ preventScroll: true });
    event.card.scrollIntoView({ block: "nearest" });
    const facts = [...event.card.querySelectorAll("strong, small")].map((each) => each.textContent);
    byId("playing").textContent = [event.card.matches(".dismissed") ? "Dismissed" : `Event ${event.index + 1}`, ...facts].join(" · ").replace(" · clip", "");
    play(event);
  }

  const kept = () => events.filter((event) => event.card.classList.contains("kept"));

  function mark(event, isKept) {
    event.card.classList.toggle("kept", event.card.querySelector("input").checked = isKept);
  }

  function keep(event, isKept) {
    mark(event, isKept);
    const numbers = kept().map((each) => each.index);
    Object.assign(byId("save-kept"), { disabled: !numbers.length, textContent: `Save ${numbers.length} kept as CSV` });
    try { localStorage.setItem(data.key, JSON.stringify(numbers)); } catch {}
  }

  grid.onclick = ({ target }) => {
    const event = eventOf.get(target.closest("li"));
    if (target.matches("input")) keep(event, target.checked);
    else if (target.closest("button")) choose(event);
  };

  document.addEventListener("keydown", (key) => {
    const isInGrid = grid.contains(key.target), columns = getComputedStyle(grid).gridTemplateColumns.split(" ").length;
    if (key.ctrlKey || key.metaKey || key.altKey || key.defaultPrevented) return;
    if (!isInGrid && key.target.matches("select, video, [type=range], #regions *")) return;
    if (key.key.toLowerCase() === "k") return keep(current, !current.card.classList.contains("kept"));
    // Outside the grid, the keys that scroll the page still do.
    const steps = { ArrowLeft: -1, ArrowRight: 1, ...isInGrid && { ArrowUp: -columns, ArrowDown: columns, Home: -Infinity, End: Infinity } };
    const shown = [...grid.children].filter((card) => getComputedStyle(card).display !== "none");
    if (!(key.key in steps) || !shown.length) return;
    key.preventDefault();
    const at = isInGrid || current.card.ariaCurrent ? shown.indexOf(current.card) + steps[key.key] : 0;
    choose(eventOf.get(shown[Math.max(0, Math.min(shown.length - 1, at))]));
  });

  byId("order").onchange = ({ target: { value } }) => {
    const sorted = value === "time" ? [...events].sort((a, b) => a.row[1] - b.row[1]) : [...events].sort((a, b) => b[value] - a[value]);
    grid.replaceChildren(...sorted.map((event) => event.card));
    grid.scrollTop = 0;
  };
  byId("only-kept").onchange = ({ target }) => grid.classList.toggle("only-kept", target.checked);
  byId("show-dismissed")?.addEventListener("change", ({ target }) => {
    byId("review").classList.toggle("with-dismissed", target.checked);
    byId("order").onchange({ target: byId("order") });
  });
  byId("save-kept").onclick = () => {
    const cell = (value) => /[",\r\n]/.test(value) ? `"${value.replaceAll('"', '""')}"` : value;
    const lines = [data.columns, ...kept().map((event) => event.row)].map((row) => row.map(cell) + "\r\n");
    download("kept.csv", lines.join(""), "text/csv");
  };

  try { for (const index of JSON.parse(localStorage.getItem(data.key)) ?? []) mark(events[index], true); } catch {}
  keep(current, current.card.classList.contains("kept"));
  showBest(current);
}
