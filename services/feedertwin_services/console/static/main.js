// The frame round the views: addresses, polling, the state of the connection, signing in, and the theme.

import { badge, fill, h } from "./dom.js";
import { FeederView } from "./feeder.js";
import { FleetView } from "./fleet.js";
import { clock, duration, sentence } from "./format.js";
import { FileSource, LiveSource, Refusal } from "./source.js";

const POLL_MS = 1000;
const THEME = "feedertwin-theme";
const part = (id) => document.getElementById(id);
const report = JSON.parse(part("report").textContent);
const source = report ? new FileSource(report) : new LiveSource();
let view = null;

function show(next) {
  view?.close?.();
  view = next;
  document.body.classList.remove("cut-off");
  fill(part("banner"));
  part("view").replaceChildren(next.element);
  part("sign-out").hidden = !source.token;
}

function route() {
  const id = /^#\/feeder\/([\w.-]+)$/.exec(location.hash)?.[1];
  show(report || id ? new FeederView(source, id) : new FleetView(source));
  part("view").focus();
  poll(view);
}

async function poll(own) {
  while (own === view) {
    const started = performance.now();
    try {
      const outcome = await own.refresh();
      if (own === view) connected(outcome);
    } catch (error) {
      if (own === view) failed(error);
    }
    if (report) return;
    // A large fleet or a slow link is asked less often, so that the page stays quick to the touch.
    const took = performance.now() - started;
    await new Promise((resume) => setTimeout(resume, Math.max(POLL_MS - took, Math.min(3 * took, 2 * POLL_MS))));
  }
}

function connected({ simulated, warning }) {
  view.heard = Date.now() / 1000;
  document.title = `${view.title} · Feedertwin`;
  document.body.classList.remove("cut-off");
  fill(part("banner"), warning && h("p.warning.bad", warning));
  fill(part("link"), report ? badge("idle", "Report of a file run") : badge("good", "Connected"));
  const words = simulated && [
    simulated.partly ? "Some feeders are simulated" : "Simulated data",
    simulated.time && clock(simulated.time, "minute", simulated.zone),
  ];
  fill(part("origin"), words && h("span.simulated", words.filter(Boolean).join(" · ")));
}

function failed(error) {
  if (error.status === 401) return signIn();
  if (!(error instanceof Refusal)) console.error(error);
  const isLost = error.status === 0 || error.status > 500;
  const cause = error.status > 500 ? "The platform's services do not answer." : sentence(error.message);
  const age =
    view.heard && ` What you see is from ${clock(view.heard)}, ${duration(Date.now() / 1000 - view.heard)} ago.`;
  const label = isLost ? "Disconnected" : error.status === 404 ? "No such feeder" : "Not updating";
  document.title = `${label} · Feedertwin`;
  document.body.classList.add("cut-off");
  fill(part("link"), badge("bad", label));
  const way = isLost ? " Trying again…" : [" ", h("a", { href: "#/" }, "Back to the fleet")];
  fill(part("banner"), h("p.warning.bad", { title: error.message }, h("strong", label), h("span", cause, age, way)));
}

function signIn() {
  const refused = source.token && h("p.warning.bad", { role: "alert" }, "The services refused that token.");
  source.token = null;
  const input = h("input", {
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    autocomplete: "current-password",
  });
  const onsubmit = (event) => {
    event.preventDefault();
    source.token = input.value.trim();
    route();
  };
  const advice = h(
    "p.note",
    "The platform asks for a token. One with the read role is enough, and this tab alone keeps it.",
  );
  show({
    element: h(
      "form.card.sign-in",
      { onsubmit },
      h("h1", "Sign in"),
      advice,
      refused,
      h("label", "Token", input),
      h("button.primary", "Sign in"),
    ),
  });
  document.title = "Sign in · Feedertwin";
  fill(part("link"));
  fill(part("origin"));
  input.focus();
}

/** A page opened from a file may be denied storage. */
function remembered(theme) {
  try {
    if (theme) localStorage.setItem(THEME, theme);
    return localStorage.getItem(THEME);
  } catch {
    return theme;
  }
}

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

function applyTheme(chosen) {
  const theme = remembered(chosen) ?? (systemIsDark.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  fill(part("theme"), theme === "dark" ? "Light theme" : "Dark theme");
  view?.redraw?.();
}

systemIsDark.onchange = () => applyTheme();
part("theme").onclick = () => applyTheme(document.documentElement.dataset.theme === "dark" ? "light" : "dark");
part("sign-out").onclick = () => {
  source.token = null;
  signIn();
};
onkeydown = (event) => {
  if (event.key !== "/" || event.target.matches("input, select")) return;
  event.preventDefault();
  document.querySelector("input[type=search]")?.focus();
};
onhashchange = route;
applyTheme();
route();
