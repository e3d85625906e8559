// One experiment's card, updated in place.

import { Chart } from "./chart.js";
import { Forest } from "./forest.js";
import {
  bounds,
  count,
  duration,
  effect,
  fill,
  fromTemplate,
  moment,
  percent,
  resize,
  setItems,
  share,
  value,
} from "./format.js";

const IDLE_SECONDS = 60;

// A reload, or another replica's answer, may bring other comparisons. Those need a new card.
export function layoutOf({ name, comparisons }) {
  return JSON.stringify([name, comparisons.map(({ metric, variant }) => [metric, variant])]);
}

export class Card {
  constructor(experiment) {
    this.name = experiment.name;
    this.layout = layoutOf(experiment);
    this.element = fromTemplate("experiment");
    this.sections = experiment.comparisons.map(() => fromTemplate("comparison"));
    this.charts = this.sections.map((section) => new Chart(section.querySelector("figure")));
    this.forests = this.sections.map((section) => new Forest(section.querySelector("details")));
    this.element.querySelector(".notes").before(...this.sections);
  }

  show(experiment) {
    const part = (selector) => this.element.querySelector(selector);
    const users = experiment.arms.reduce((sum, arm) => sum + arm.users, 0);
    fill(this.element, { h2: experiment.name, ".facts": facts(experiment, users) });
    setItems(
      part(".arms"),
      experiment.arms.map((arm) => describeArm(arm, users, experiment)),
    );
    showDecisions(part(".decisions"), experiment.decisions);
    showPhases(part(".phases"), experiment);
    showWarnings(part(".warnings"), experiment);
    setItems(part(".notes"), experiment.notes);
    experiment.comparisons.forEach((comparison, index) => {
      showComparison(this.sections[index], comparison, experiment);
      this.charts[index].marks = { phases: experiment.phases, limit: comparison.limit };
      this.forests[index].show(comparison, experiment.users_are_exact);
    });
  }

  showHistory({ series }) {
    this.sections.forEach(({ dataset }, index) => {
      const own = series.find(
        (each) => each.metric === dataset.metric && each.variant === dataset.variant,
      );
      this.charts[index].show(own?.points ?? []);
    });
  }
}

function facts(experiment, users) {
  if (experiment.is_set_aside) return "set aside";
  const isIdle = !experiment.phase && experiment.idle_seconds > IDLE_SECONDS;
  return [
    experiment.phase,
    (experiment.users_are_exact ? "" : "about ") + count(users, "user"),
    count(experiment.events, "event"),
    isIdle && `the newest is ${duration(experiment.idle_seconds)} old`,
    !experiment.phase && experiment.end && `ends ${moment(experiment.end, 60, true)}`,
  ]
    .filter(Boolean)
    .join(" · ");
}

// Users of all phases together have no one plan to stand beside.
function describeArm(arm, users, { users_are_exact: isExact, phases }) {
  const about = isExact ? "" : "about ";
  if (phases.length) return `${arm.name}: ${about}${count(arm.users, "user")}`;
  const planned = `${percent(Number(arm.share.toPrecision(3)))} planned`;
  const seen = users ? `${about}${share(arm.users / users)} of users` : "no users";
  return `${arm.name}: ${seen}, ${planned}`;
}

function showDecisions(list, decisions) {
  resize(list, decisions.length, () => fromTemplate("decision"));
  decisions.forEach(({ action, headline, variant, grounds, steps }, index) => {
    const item = list.children[index];
    Object.assign(item.dataset, { action, attention: steps.length > 0 });
    fill(item, { ".action": headline, ".variant": variant });
    setItems(item.querySelector(".grounds"), [...grounds, ...steps.map((step) => `to do: ${step}`)]);
  });
}

function showWarnings(list, { warnings, remedies }) {
  resize(list, warnings.length, () => fromTemplate("warning"));
  warnings.forEach((text, index) => {
    fill(list.children[index], { ".text": text, ".remedy": remedies[index] ?? "" });
  });
}

function showPhases(list, { phases, users_are_exact: isExact }) {
  resize(list, phases.length, () => fromTemplate("phase"));
  phases.forEach(({ start, split, users, state, mismatch }, index) => {
    const item = list.children[index];
    Object.assign(item.dataset, { state, mismatch });
    const facts = [
      start !== null && `from ${moment(start, start % 60 ? 1 : 60, true)}`,
      state === "planned" ? "planned" : (isExact ? "" : "about ") + count(users, "user"),
    ];
    fill(item, {
      ".number": `Phase ${index + 1}`,
      ".split": split,
      ".when": facts.filter(Boolean).join(" · "),
    });
  });
}

function showComparison(section, comparison, experiment) {
  const { metric, variant, state, scale, margin, final, planned, closed } = comparison;
  const level = percent(experiment.confidence);
  Object.assign(section.dataset, { metric, variant, state });
  const role = [
    comparison.role,
    margin !== null && `margin ${margin}`,
    comparison.role === "goal" && comparison.better === "lower" && "lower is better",
  ];
  fill(section, {
    ".metric b": metric,
    ".role": role.filter(Boolean).join(" · "),
    h3: comparison.headline,
    ".detail": comparison.detail,
    ".control-name": `${experiment.control} (control)`,
    ".control-value": value(comparison.control_value),
    ".variant-name": variant,
    ".variant-value": value(comparison.value),
    ".effect-name": scale === "absolute" && comparison.estimate !== null ? "difference" : "lift",
    ".effect": effect(comparison.estimate, scale),
  });
  const intervals = [
    ["sequential", `${level} sequential`, comparison.sequential],
    ["fixed", `${level} Algorithm 4`, comparison.fixed],
    ...(final ? [["final", "Final look", final]] : []),
    ...(planned ? [["final", "Planned test", planned]] : []),
    ...(closed ? [["final", "Closed windows", closed]] : []),
  ];
  const list = section.querySelector(".intervals");
  resize(list, intervals.length, () => fromTemplate("interval"));
  intervals.forEach(([kind, name, limits], index) => {
    list.children[index].dataset.kind = kind;
    fill(list.children[index], { dt: name, dd: bounds(limits, scale) });
  });
}
