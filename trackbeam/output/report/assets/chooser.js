// The searchable list of tracks, and the choice of radar.

const byId = new Intl.Collator("en", { numeric: true }).compare;
const ORDERS = {
  id: (a, b) => a.radar - b.radar || byId(a.id, b.id),
  callsign: (a, b) =>
    !a.callsigns.length - !b.callsigns.length || byId(a.callsigns[0], b.callsigns[0]),
  rows: (a, b) => b.rows - a.rows,
  outliers: (a, b) => b.outliers - a.outliers,
};

const TARGET_COUNT = tracks.filter(isFused).length;
const ALL_TRACKS =
  (TARGET_COUNT ? `${counted(TARGET_COUNT, "target")} and ` : "") +
  counted(tracks.length - TARGET_COUNT, "track");

// The callsigns of a track, or those of its other names that the search has found.
function alsoCalled(track) {
  const found = sought() ? track.aliases.filter(isSought) : [];
  const names = [...new Set([...found, ...track.callsigns])].filter((name) => name !== track.id);
  return names.slice(0, 3).join(", ") + (names.length > 3 ? "…" : "");
}

function listTracks(chosen) {
  const isExact = (track) =>
    [track.id, ...track.aliases].some((name) => name.toLowerCase() === sought());
  const order = ORDERS[element("order").value];
  const found = tracks
    .filter((track) => matches(track) && rowsOf(track).some(isInWindow))
    .sort((a, b) => isExact(b) - isExact(a) || order(a, b));
  const options = found.map((track) => {
    const outliers = track.outliers ? `, ${counted(track.outliers, "outlier")}` : "";
    const parts = [fullName(track), alsoCalled(track), sizeInWords(track) + outliers];
    const text = parts.filter(Boolean).join(" · ");
    const option = new Option(text, tracks.indexOf(track), false, track === chosen);
    return Object.assign(option, { title: text });
  });
  element("tracks").replaceChildren(...options);
  element("matches").textContent = found.length
    ? `${found.length.toLocaleString("en")} of ${ALL_TRACKS}`
    : `No track drawn here matches. ${addressHint()}`;
}

// Only a table with an address under an unusual name, or an earlier release's results, need this.
const addressHint = () =>
  /^[0-9a-f]{6}$/.test(sought()) && !tracks.some(({ names }) => names.length)
    ? "These results have no addresses; run with --keep and the name of their column."
    : "";

// A fused target has estimates, but no plots or outliers of its own.
const sizeInWords = (track) => counted(track.rows, isFused(track) ? "fused estimate" : "plot");

function markChosen(track, row) {
  element("tracks").value = tracks.indexOf(track);
  element("radar").value = track.radar;
  element("track-name").textContent = fullName(track);
  element("callsign").textContent = callsignOfRow[row] === track.id ? "" : callsignOfRow[row];
  element("track-kind").textContent = isFused(track) ? "Target" : "Track";
  const all = rowsOf(track);
  element("outlier").disabled = !all.some((it) => isOutlier(it) && isInWindow(it));
  const seenBy = () => new Set(all.flatMap((it) => sensorLists[rows.sensors[it]].split(", ")));
  const facts = [
    sizeInWords(track),
    isFused(track) ? `seen by ${[...seenBy()].join(", ")}` : counted(track.outliers, "outlier"),
    counted(all.filter((row) => rows.begins[row]).length, "segment"),
  ];
  if (all.length < track.rows) facts.push(`thinned to ${counted(all.length, "estimate")}`);
  facts.push(...track.names.slice(0, 3));
  element("track-facts").textContent = facts.join(" · ");
  const rowOfSensor = new Map(hasSharedIds ? all.map((it) => [rows.sensors[it], it]) : []);
  for (const [sensor, own] of [...rowOfSensor].sort(([a], [b]) => a - b)) {
    const name = Object.assign(document.createElement("bdi"), { textContent: sensorLists[sensor] });
    name.style.color = sensorColour(own);
    element("track-facts").append(" · ", name);
  }
}

function listRadars() {
  element("radar").replaceChildren(
    ...radars.map((_, radar) => new Option(radarName(radar), radar)),
  );
  element("radar-choice").hidden = radars.length < 2;
}
