// The what-if panel. qnlog worked out every answer when it wrote the page, and this only looks them up.
function startPanel(panel, data) {
  const part = (name) => panel.querySelector(`[data-part="${name}"]`);
  const inputs = [...panel.querySelectorAll("input[type=range]")];
  const loads = data.sliders[0].stops;
  const moves = (position) => position.map((at, slider) => Math.abs(at - data.sliders[slider].start));
  const quoted = (text) => (/^[\w.,=+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

  function changesAt(position) {
    const stops = data.sliders.filter((_, slider) => moves(position)[slider]);
    return stops.map((each) => each.stops[position[data.sliders.indexOf(each)]].change).join(",");
  }

  function verdict(position, measure, target) {
    const meets = (answer) => answer?.[measure] != null && answer[measure] <= target;
    const answer = data.answers[position];
    if (meets(answer)) return "This meets the target.";
    const isMissed = answer?.[measure] != null || answer?.cells.throughput === "unstable";
    const steps = (other) => moves(other).slice(1).reduce((sum, each) => sum + each, 0);
    const [nearest] = Object.keys(data.answers)
      .map((key) => key.split(",").map(Number))
      .filter((other) => other[0] === position[0] && meets(data.answers[other]))
      .sort((one, other) => steps(one) - steps(other));
    const remedy = nearest
      ? `At this load, it is met by ${changesAt(nearest) || "the system as it is"}.`
      : "No answer on this page meets it at this load.";
    return `${isMissed ? "This misses the target." : "This page cannot tell whether this meets the target."} ${remedy}`;
  }

  function drawCurve(position, measure, target) {
    const svg = part("curve");
    const add = (tag, attributes, text = "") => {
      const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
      for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
      shape.textContent = text;
    };
    const answers = loads.map((_, at) => data.answers[[at, ...position.slice(1)]]);
    const values = answers.map((answer) => answer?.[measure] ?? null);
    const top = Math.max(...values, target) || 1;
    const [left, right, bottom, ceiling] = [14, 346, 146, 26];
    const x = (at) => left + ((right - left) * at) / Math.max(loads.length - 1, 1);
    const y = (value) => bottom - ((bottom - ceiling) * value) / top;
    svg.replaceChildren();
    add("text", { x: 0, y: 10 }, `${measure === "mean" ? "Mean" : "p95"} response time, up to ${+top.toPrecision(3)} ${data.unit}`);
    add("path", { class: "axis", d: `M${left} ${bottom}H${right}` });
    if (target) add("path", { class: "target", d: `M${left} ${y(target)}H${right}` });
    const pen = (at) => (at && values[at - 1] !== null ? "L" : "M");
    add("path", { class: "line", d: values.map((value, at) => (value === null ? "" : `${pen(at)}${x(at)} ${y(value)}`)).join("") });
    values.forEach((value, at) => {
      const now = at === position[0] ? "now" : "";
      const isUnstable = answers[at]?.cells.throughput === "unstable";
      add("text", { class: "tick", x: x(at), y: bottom + 16 }, loads[at].label);
      if (value === null) add("text", { class: `tick ${now}`, x: x(at), y: ceiling + 6 }, isUnstable ? "∞" : "?");
      else add("circle", { class: now, cx: x(at), cy: y(value), r: now ? 5.5 : 2.5 });
    });
  }

  function show() {
    const position = inputs.map((input) => input.valueAsNumber);
    const answer = data.answers[position];
    const cells = answer?.cells ?? {};
    const [measure, target] = [part("measure").value, Math.max(part("target").valueAsNumber || 0, 0)];
    inputs.forEach((input, slider) => {
      const { label } = data.sliders[slider].stops[position[slider]];
      input.setAttribute("aria-valuetext", label);
      input.nextElementSibling.textContent = label;
    });
    for (const cell of panel.querySelectorAll("[data-cell]")) {
      const text = cells[cell.dataset.cell];
      cell.textContent = text && text !== "unknown" ? text : "–";
    }
    const lacksTails = data.has_tails && answer?.mean != null && answer.p95 === null;
    const marks = [
      answer ? data.notes[answer.note] : "This was not worked out for the page. The option below gives it.",
      cells.beyond ? "This is beyond any load that the log shows." : "",
      lacksTails ? "Its p95 is not on this page; ask with the option below." : "",
    ];
    part("marks").textContent = marks.filter(Boolean).join(" ");
    part("results").classList.toggle("violated", cells.throughput === "unstable");
    part("results").classList.toggle("inconclusive", cells.throughput !== "unstable" && (answer?.mean == null || !!cells.beyond));
    part("verdict").textContent = target ? verdict(position, measure, target) : "";
    const options = [
      changesAt(position) && `--what-if ${quoted(changesAt(position))}`,
      target && `--target ${measure}=${target}${data.target_unit}`,
    ];
    part("command").textContent = options.filter(Boolean).join(" ");
    part("command").parentElement.hidden = !options.some(Boolean);
    drawCurve(position, measure, target);
  }

  panel.addEventListener("input", show);
  panel.hidden = false;
  show();
}
