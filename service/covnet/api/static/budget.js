// The one control that changes the network. Nothing is sent until Apply, so a stray touch is harmless.

import { setText } from "./dom.js";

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
    form.hidden = settings.policy === "fixed";
    const most = settings.sensors
      .filter((sensor) => !sensor.retired)
      .reduce((sum, sensor) => sum + (sensor.cost ?? 1) * (sensor.p ?? sensor.max_p ?? 1), 0);
    const step = 10 ** Math.floor(Math.log10(most / 20));
    Object.assign(slider, { min: step, max: most, step });
    const editing = !apply.disabled;
    if (settings.budget !== current && !editing) slider.value = field.value = Number(settings.budget.toPrecision(6));
    current = settings.budget;
  };
}
