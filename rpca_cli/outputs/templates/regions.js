// Regions to watch or ignore: drawing them, what they would do to the events, and the command.
{
  const map = byId("map"), [width, height] = data.size, [across, down] = data.cells;
  const regions = data.regions.map((region) => ({ ...region }));
  const counted = events.filter((event) => !event.card.matches(".dismissed"));
  const footprints = counted.map((event) => Uint8Array.from(atob(event.footprint), (letter) => letter.charCodeAt(0)));
  // Regions are painted at this many points along each side of a footprint's cell.
  const FINE = 4, MOST_GOING_SHOWN = 12;
  // In pixels of the screen.
  const SNAP = 12;
  const HINTS = {
    drawing: "Click each corner, then the first one again or Enter. Enter at once gives a rectangle. Escape cancels.",
    editing: "Drag a corner, or move it with the arrow keys. On a corner, + or a double click adds one, and Delete removes it.",
  };
  let drawing = null;

  const within = ([x, y]) => [Math.round(Math.max(0, Math.min(width, x))), Math.round(Math.max(0, Math.min(height, y)))];
  const pointOf = ({ clientX, clientY }) => {
    const box = map.getBoundingClientRect();
    // A corner close to the frame's edge is meant to be on it, with no sliver left between.
    const share = (at, length) => at < SNAP ? 0 : at > length - SNAP ? 1 : at / length;
    return within([width * share(clientX - box.left, box.width), height * share(clientY - box.top, box.height)]);
  };
  const finished = () => regions.filter((region) => region !== drawing);
  const flagOf = (region) => `--${region.kind} ${region.word}`;

  // Two sets of cells, as bits: those with some part that is looked at, and with some that is not.
  function cellsOf(shapes) {
    const paint = Object.assign(document.createElement("canvas"), { width: across * FINE, height: down * FINE })
      .getContext("2d", { willReadFrequently: true });
    paint.scale(across * FINE / width, down * FINE / height);
    paint.fillStyle = shapes.some((region) => region.kind === "roi") ? "#000" : "#fff";
    paint.fillRect(0, 0, width, height);
    for (const kind of ["roi", "ignore"]) {
      paint.fillStyle = kind === "roi" ? "#fff" : "#000";
      for (const region of shapes.filter((each) => each.kind === kind)) {
        // A picture is not on the page. What it hides has no events, so it is taken to hide nothing.
        if (region.corners) paint.fill(new Path2D(`M${region.corners.join("L")}Z`), "evenodd");
        else if (kind === "roi") paint.fillRect(0, 0, width, height);
      }
    }
    const levels = paint.getImageData(0, 0, across * FINE, down * FINE).data;
    const [seen, hidden] = [0, 1].map(() => new Uint8Array(Math.ceil(across * down / 8)));
    for (let at = 0; at < levels.length / 4; at++) {
      const cell = Math.floor(at / (across * FINE * FINE)) * across + Math.floor(at % (across * FINE) / FINE);
      if (levels[4 * at] > 0) seen[cell >> 3] |= 128 >> cell % 8;
      if (levels[4 * at] < 255) hidden[cell >> 3] |= 128 >> cell % 8;
    }
    return { seen, hidden };
  }

  const before = cellsOf(data.regions);

  function foretell() {
    const { seen, hidden } = cellsOf(finished());
    const newlyHidden = hidden.map((bits, at) => bits & ~before.hidden[at] | before.seen[at] & ~seen[at]);
    const meets = (first, second) => first.some((bits, at) => bits & second[at]);
    const fates = footprints.map((cells) => !meets(cells, seen) ? "goes" : meets(cells, newlyHidden) ? "cut" : "stays");
    counted.forEach((event, at) => ["goes", "cut"].forEach((fate) => event.card.classList.toggle(fate, fates[at] === fate)));
    const count = (fate) => fates.filter((each) => each === fate).length;
    const said = [`Of ${counted.length} events, ${count("goes")} would go and ${count("stays")} would stay.`];
    if (count("cut")) said.push(`${count("cut")} cross an edge: what is left of each stays if it still moves.`);
    if (seen.some((bits, at) => bits & ~before.seen[at])) said.push("More may appear where this run did not look.");
    byId("promise").textContent = seen.some(Boolean) ? said.join(" ") : "These regions leave nothing to look at.";
    byId("promise").hidden = !regions.length && !data.regions.length;
    const going = counted.filter((event, at) => fates[at] === "goes").slice(0, MOST_GOING_SHOWN);
    byId("going").replaceChildren(...going.map((event) => Object.assign(new Image(), { src: event.card.querySelector("img").src, alt: `Event ${event.index + 1} would go` })));
  }

  // What changes as a corner moves. The corner's own button stays, with the pointer and the focus.
  function moved(region) {
    if (region) region.toml = `"${region.word = region.corners.join()}"`;
    byId("outlines").replaceChildren(...regions.filter((each) => each.corners).map((each) => {
      const outline = document.createElementNS("http://www.w3.org/2000/svg", "polygon");
      outline.setAttribute("points", each.corners.join(" "));
      outline.classList.add(each.kind);
      return outline;
    }));
    byId("region-list").replaceChildren(...finished().map((each) => {
      const item = Object.assign(document.createElement("li"), { className: each.kind });
      const remove = () => { regions.splice(regions.indexOf(each), 1); redraw(); byId(`draw-${each.kind}`).focus(); };
      item.append(
        Object.assign(document.createElement("code"), { textContent: flagOf(each) }),
        Object.assign(document.createElement("button"), { textContent: "Remove", onclick: remove }));
      return item;
    }));
    byId("command").textContent = [data.command, ...finished().map(flagOf)].join(" ");
    foretell();
  }

  function redraw(region, focused) {
    const buttons = regions.flatMap((each) => (each.is_circle ? [] : each.corners ?? []).map((corner, at) => cornerButton(each, at)));
    byId("corners").replaceChildren(...buttons);
    buttons.find((button) => button.region === region && button.at === focused)?.focus();
    for (const kind of ["roi", "ignore"]) byId(`draw-${kind}`).ariaPressed = drawing?.kind === kind;
    map.classList.toggle("drawing", Boolean(drawing));
    byId("hint").textContent = drawing ? HINTS.drawing : buttons.length ? HINTS.editing : "";
    moved(region);
  }

  function cornerButton(region, at) {
    const button = Object.assign(document.createElement("button"), { className: region.kind, region, at }), corners = region.corners;
    const place = ([x, y]) => {
      button.style.cssText = `left:${100 * x / width}%;top:${100 * y / height}%`;
      button.ariaLabel = `Corner ${at + 1} of a region to ${region.kind === "roi" ? "watch" : "ignore"}, at ${x}, ${y}`;
    };
    const move = (point) => { place(corners[at] = within(point)); moved(region); };
    const add = () => {
      corners.splice(at + 1, 0, within(corners[at].map((value, axis) => (value + corners[(at + 1) % corners.length][axis]) / 2)));
      redraw(region, at + 1);
    };
    place(within(corners[at]));
    button.onpointerdown = (pointer) => drawing || button.setPointerCapture(pointer.pointerId);
    button.onpointermove = (pointer) => button.hasPointerCapture(pointer.pointerId) && move(pointOf(pointer));
    // The double click that ends a drawing adds no corner.
    button.onmousedown = (click) => { if (click.detail === 1) button.ondblclick = drawing ? null : add; };
    button.onkeydown = (key) => {
      const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[key.key];
      const step = key.shiftKey ? 1 : Math.ceil(width / 100);
      if (way) move(corners[at].map((value, axis) => value + step * way[axis]));
      else if (key.key === "+") add();
      else if (["Delete", "Backspace"].includes(key.key) && corners.length > 3) {
        corners.splice(at, 1);
        redraw(region, at % corners.length);
      } else return;
      key.preventDefault();
    };
    return button;
  }

  function stopDrawing(isKept) {
    const region = drawing;
    drawing = null;
    if (isKept && region.corners.length >= 3) return redraw(region, 0);
    regions.splice(regions.indexOf(region), 1);
    redraw();
  }

  for (const kind of ["roi", "ignore"]) byId(`draw-${kind}`).onclick = () => {
    const was = drawing?.kind;
    if (drawing) stopDrawing(true);
    if (was === kind) return;
    regions.push(drawing = { kind, corners: [] });
    redraw();
  };
  map.onclick = (click) => {
    if (!drawing) return;
    if (click.target.region === drawing) return drawing.corners.length >= 3 && stopDrawing(true);
    drawing.corners.push(pointOf(click));
    redraw(drawing);
  };
  document.addEventListener("keydown", (key) => {
    if (!drawing || !["Enter", "Escape"].includes(key.key)) return;
    key.preventDefault();
    if (!drawing.corners.length) drawing.corners = [[1, 1], [2, 1], [2, 2], [1, 2]].map(([x, y]) => within([x * width / 3, y * height / 3]));
    stopDrawing(key.key === "Enter");
  });

  byId("show-heat").onchange = ({ target }) => byId("heat").hidden = !target.checked;
  byId("copy-command").onclick = () => {
    getSelection().selectAllChildren(byId("command"));
    // Where the clipboard is refused, the command is at least selected.
    navigator.clipboard?.writeText(byId("command").textContent).catch(() => {});
  };
  byId("save-config").onclick = () => {
    const lists = ["roi", "ignore"].map((kind) => [kind, finished().filter((region) => region.kind === kind).map((region) => region.toml)]);
    const lines = lists.filter(([, texts]) => texts.length).map(([kind, texts]) => `${kind} = [${texts.join(", ")}]`);
    download("regions.toml", [data.config, ...lines, ""].join("\n"), "application/toml");
  };
  redraw();
}
