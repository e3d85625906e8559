// Polls the service and keeps the cards current. Only cards in view fetch their history.

import { Card, layoutOf } from "./card.js";
import { count, duration, setItems, setText } from "./format.js";

const TIMEOUT_MS = 8000;
const FILTER_FROM = 5;
const [main, filter, status, outage, summary, warnings] = [
  "main",
  "#filter",
  "#status",
  "#outage",
  "#summary",
  "#warnings",
].map((selector) => document.querySelector(selector));

let cards = [];
let refreshedAt = null;
let pauseSeconds = 2;

const inView = new Set();
const observer = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      const card = cards.find(({ element }) => element === target);
      if (card && isIntersecting) {
        inView.add(card);
        loadHistory(card);
      } else {
        inView.delete(card);
      }
    }
  },
  { rootMargin: "400px" },
);

async function get(address) {
  // The page's address may hold a name and a password, and fetch refuses such an address.
  const url = new URL(address, location.href);
  url.username = url.password = "";
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${address}: status ${response.status}`);
  return response.json();
}

async function loadHistory(card) {
  // A failure leaves the chart as it is; the next poll says if the server is gone.
  const history = await get(`api/history?experiment=${encodeURIComponent(card.name)}`).catch(
    () => null,
  );
  if (history) card.showHistory(history);
}

function showCards(experiments) {
  const known = new Map(cards.map((card) => [card.layout, card]));
  const wanted = experiments.map((each) => known.get(layoutOf(each)) ?? new Card(each));
  if (wanted.length !== cards.length || wanted.some((card, index) => card !== cards[index])) {
    observer.disconnect();
    inView.clear();
    cards = wanted;
    main.replaceChildren(...cards.map((card) => card.element));
    cards.forEach((card) => observer.observe(card.element));
    filter.hidden = cards.length < FILTER_FROM;
    applyFilter();
  }
  experiments.forEach((experiment, index) => cards[index].show(experiment));
}

function applyFilter() {
  const wanted = filter.hidden ? "" : filter.value.trim().toLowerCase();
  for (const card of cards) card.element.hidden = !card.name.toLowerCase().includes(wanted);
}

function summarise(experiments) {
  const actions = experiments.flatMap((each) => each.decisions.map(({ action }) => action));
  const stuck = experiments.filter((each) => each.decisions.some(({ steps }) => steps.length)).length;
  const tally = (action, words) => {
    const number = actions.filter((each) => each === action).length;
    return number && `${number} ${words}`;
  };
  return [
    experiments.length && count(experiments.length, "experiment"),
    stuck && `${stuck} needing attention`,
    tally("ship", "to ship"),
    tally("roll_back", "to roll back"),
    tally("inconclusive", "inconclusive"),
  ]
    .filter(Boolean)
    .join(" · ");
}

function showStatus(state, label, cause = "") {
  const hasFigures = cards.length > 0 && refreshedAt !== null;
  const age = hasFigures
    ? ` The figures below are ${duration((Date.now() - refreshedAt) / 1000)} old.`
    : "";
  document.body.dataset.state = state;
  setText(status, label);
  setText(outage, cause && cause + age);
  outage.hidden = !cause;
}

function show(page) {
  pauseSeconds = Math.min(Math.max(page.refresh_seconds, 1), 5);
  refreshedAt = page.age_seconds === null ? null : Date.now() - page.age_seconds * 1000;
  showCards(page.experiments);
  setItems(warnings, page.warnings);
  setText(summary, summarise(page.experiments));
  if (page.stale) showStatus("stale", "Stale", "The monitor has stopped refreshing its results.");
  else if (page.experiments.length) showStatus("live", "Live");
  else showStatus("starting", "Not ready");
}

async function poll() {
  try {
    show(await get("api/page"));
    await Promise.all([...inView].map(loadHistory));
  } catch (error) {
    console.warn(error);
    showStatus("offline", "Offline", "The connection to the monitor is lost; retrying.");
  }
  setTimeout(poll, pauseSeconds * 1000);
}

filter.addEventListener("input", applyFilter);
addEventListener("resize", () =>
  inView.forEach((card) => card.charts.forEach((chart) => chart.draw())),
);
poll();
