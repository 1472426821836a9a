// What is chosen, and the controls that change it.

let chosen;
let focusRow;

function focusOn(row) {
  focusRow = row;
  const focus = row === null ? rowsOfInterest(chosen) : around(row);
  markChosen(chosen, row ?? focus[0]);
  return Promise.all([showCloseup(chosen, focus, row), showHistory(chosen, focus)]);
}

function choose(track, row = hardestManoeuvre(rowsOfInterest(track))) {
  chosen = track;
  return Promise.all([showPlan(track), focusOn(row)]);
}

// A track that --track named, else one that manoeuvres at speed.
function bestOf(some) {
  const wanted = some.filter((track) => track.wanted);
  const interest = (track) =>
    rowsOf(track).reduce((sum, row) => sum + rows.speed[row] * Math.log1p(rows.noise[row]), 0);
  return greatest(wanted.length ? wanted : some, interest);
}

function nextOutlier() {
  const outliers = rowsOf(chosen).filter(isOutlier);
  focusOn(outliers.find((row) => row > focusRow) ?? outliers[0]);
}

// A slider or a key can fire faster than the plan can be drawn.
function soon(action) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, 120);
  };
}

function listen() {
  const on = (id, event, action) => element(id).addEventListener(event, action);
  const restyleSoon = soon(() => restylePlan(chosen));
  const narrow = () => {
    listTracks(chosen);
    restyleSoon();
  };
  on("search", "input", narrow);
  for (const end of ["from", "until"]) {
    on(end, "input", () => {
      readWindow(end);
      narrow();
    });
    on(end, "change", refreshHistory);
  }
  on("all-times", "click", () => {
    resetWindow();
    narrow();
    refreshHistory();
  });
  on("colour", "change", () => restylePlan(chosen));
  on("units", "change", () => Promise.all([showPlan(chosen), focusOn(focusRow)]));
  on("search", "keydown", ({ key }) => {
    const [first] = element("tracks").options;
    if (key === "Enter" && first) choose(tracks[first.value]);
  });
  on("order", "change", () => listTracks(chosen));
  on("tracks", "change", ({ target }) => target.value && choose(tracks[target.value]));
  on("radar", "change", ({ target }) => {
    choose(bestOf(tracks.filter((track) => track.radar === Number(target.value))));
  });
  on("manoeuvre", "click", () => focusOn(hardestManoeuvre(rowsOfInterest(chosen))));
  on("outlier", "click", nextOutlier);
  on("whole", "click", () => focusOn(null));
  on("enlarge", "change", refreshCloseup);
  closeup.on("plotly_relayout", refreshCloseup);
  timeChart.on("plotly_relayout", refreshHistory);
  plan.on("plotly_relayout", refreshPlan);
  for (const chart of homes.keys()) chart.on("plotly_doubleclick", () => goHome(chart));
  onPlanClick(choose);
  onHistoryClick(focusOn);
}

resetWindow();
offerColours();
listRadars();
listTracks();
choose(bestOf(tracks)).then(() => {
  listen();
  document.body.classList.add("ready");
});
