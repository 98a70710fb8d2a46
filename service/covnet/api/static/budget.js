// The one control that changes the network. Nothing is sent until Apply, so a stray touch is harmless.

import { setText } from "./dom.js";

/** The least and the most that the sensors can spend in a round. */
export function budgetRange({ sensors, min_p }) {
  const spent = (p) => sensors.reduce((sum, sensor) => sum + (sensor.retired ? 0 : sensor.cost * (sensor.p ?? p(sensor))), 0);
  return { least: spent((sensor) => sensor.min_p ?? Math.min(min_p, sensor.max_p)), most: spent((sensor) => sensor.max_p) };
}

export function budgetForm(form, api, wake) {
  const [slider, field, apply] = form.elements;
  const refusal = form.querySelector(".refusal");
  let current = null;

  form.addEventListener("input", ({ target }) => {
    (target === slider ? field : slider).value = target.value;
    apply.disabled = field.valueAsNumber === current;
    setText(refusal, "");
  });

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      await api.patch({ budget: field.valueAsNumber });
      apply.disabled = true;
      wake();
    } catch (error) {
      setText(refusal, error.message);
    }
  });

  return ({ settings }) => {
    const { most } = budgetRange(settings);
    form.hidden = ["fixed", "listen"].includes(settings.policy) || !most;
    if (form.hidden) return;
    const step = 10 ** Math.floor(Math.log10(most / 20));
    Object.assign(slider, { min: step, max: most, step });
    const editing = !apply.disabled;
    if (settings.budget !== current && !editing) slider.value = field.value = Number(settings.budget.toPrecision(6));
    current = settings.budget;
  };
}
