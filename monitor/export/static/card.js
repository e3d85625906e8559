// One experiment's card, updated in place.

import { Chart } from "./chart.js";
import {
  bounds,
  count,
  duration,
  effect,
  percent,
  setItems,
  setText,
  share,
  value,
} from "./format.js";

const IDLE_SECONDS = 60;

function fromTemplate(id) {
  return document.getElementById(id).content.firstElementChild.cloneNode(true);
}

function fill(element, texts) {
  for (const [selector, text] of Object.entries(texts))
    setText(element.querySelector(selector), text);
}

export class Card {
  constructor(experiment) {
    this.name = experiment.name;
    this.element = fromTemplate("experiment");
    this.sections = experiment.comparisons.map(() => fromTemplate("comparison"));
    this.charts = this.sections.map((section) => new Chart(section.querySelector("figure")));
    this.element.append(...this.sections);
  }

  show(experiment) {
    const users = experiment.arms.reduce((sum, arm) => sum + arm.users, 0);
    fill(this.element, { h2: experiment.name, ".facts": facts(experiment, users) });
    const arms = experiment.arms.map((arm) => describeArm(arm, users, experiment.users_are_exact));
    setItems(this.element.querySelector(".arms"), arms);
    setItems(this.element.querySelector(".warnings"), experiment.warnings);
    experiment.comparisons.forEach((comparison, index) => {
      showComparison(this.sections[index], comparison, experiment);
    });
  }

  showHistory({ series }) {
    // In a rolling update, another replica's config may list other comparisons.
    this.sections.forEach(({ dataset }, index) => {
      const own = series.find(
        (each) => each.metric === dataset.metric && each.variant === dataset.variant,
      );
      this.charts[index].show(own?.points ?? []);
    });
  }
}

function facts(experiment, users) {
  const isIdle = !experiment.phase && experiment.idle_seconds > IDLE_SECONDS;
  return [
    experiment.phase,
    (experiment.users_are_exact ? "" : "about ") + count(users, "user"),
    count(experiment.events, "event"),
    isIdle && `the newest is ${duration(experiment.idle_seconds)} old`,
  ]
    .filter(Boolean)
    .join(" · ");
}

function describeArm(arm, users, isExact) {
  const planned = `${percent(Number(arm.share.toPrecision(3)))} planned`;
  const seen = users
    ? `${isExact ? "" : "about "}${share(arm.users / users)} of users`
    : "no users";
  return `${arm.name}: ${seen}, ${planned}`;
}

function showComparison(section, comparison, experiment) {
  const { metric, variant, state, scale } = comparison;
  const level = percent(experiment.confidence);
  Object.assign(section.dataset, { metric, variant, state });
  fill(section, {
    ".metric": comparison.better === "lower" ? `${metric} (lower is better)` : metric,
    h3: comparison.headline,
    ".detail": comparison.detail,
    ".control-name": `${experiment.control} (control)`,
    ".control-value": value(comparison.control_value),
    ".variant-name": variant,
    ".variant-value": value(comparison.value),
    ".effect-name": scale === "absolute" && comparison.estimate !== null ? "difference" : "lift",
    ".effect": effect(comparison.estimate, scale),
    ".key.sequential": `${level} sequential`,
    ".sequential-bounds": bounds(comparison.sequential, scale),
    ".key.fixed": `${level} Algorithm 4`,
    ".fixed-bounds": bounds(comparison.fixed, scale),
  });
}
