// The form of settings. The server describes them, and each is the text of a flag of `tomogpu reconstruct`.

import { action, ask } from "./api.js";
import { $, button, element, option, short } from "./dom.js";
import { pick } from "./picker.js";
import { Shared } from "./viewer.js";

/** The open scan's path, the flags that are set, and those that it was opened with. */
export const recipe = new Shared({ scan: null, flags: {}, first: {} });
export const { fields, methods } = await ask("form");

// The method, its options and the centre are in no group.
const GROUPS = ["Geometry", "Corrections", "Reading", "Output"];
// The centre's slider reaches so many columns to each side of where it was found.
const REACH = 24;

export const labelOf = (name) => fields.find((field) => field.name === name).label;
const takes = (flags, field) => !field.option || methods[flags.method ?? "fbp"].includes(field.name);
export const applies = (field) => takes(recipe.flags, field);

export function setFlag(name, text) {
  const flags = { ...recipe.flags, [name]: text };
  if (name === "method" && methods[text]?.includes("levels")) flags.levels ??= "2";
  if (text === "") delete flags[name];
  for (const field of fields) if (!takes(flags, field)) delete flags[field.name];
  recipe.set({ flags });
}

const centre = element("input", { type: "range", step: 0.25, ariaLabel: "Centre, as a slider", disabled: true, oninput: () => setFlag("center", centre.value) });

/** Tell the form which centre was used. */
export function showCentre(value) {
  centre.disabled = value === null;
  if (value === null || !recipe.flags.center) $("#setting-center").placeholder = value === null ? "" : `found: ${short(value, 6)}`;
  if (value === null || document.activeElement === centre) return;
  if (!(value > +centre.min && value < +centre.max)) Object.assign(centre, { min: Math.round(value) - REACH, max: Math.round(value) + REACH });
  centre.value = value;
}

function row(field) {
  const { name, choices } = field, onchange = () => setFlag(name, input.value.trim());
  const input = choices
    ? element("select", { onchange }, ...(name === "method" ? [] : [option("", "default")]), ...choices.map((choice) => option(choice)))
    : element("input", { onchange, placeholder: field.hint, spellcheck: false, autocomplete: "off", className: "grow" });
  Object.assign(input, { id: `setting-${name}`, ariaLabel: labelOf(name) });
  const browse = async () => setFlag(name, (await pick(`Choose the ${name}`, { folders: true })) ?? input.value);
  const control = field.file ? element("span", { className: "row" }, input, Object.assign(button("…", action(browse)), { ariaLabel: `Choose the ${name}` })) : input;
  const node = element("label", { className: "field", title: `${field.flag}  ${field.help}` }, element("span", {}, labelOf(name)), control, name === "center" && centre);
  const update = () => {
    input.value = recipe.flags[name] ?? (name === "method" ? "fbp" : "");
    node.hidden = !applies(field);
    node.classList.toggle("set", name in recipe.flags);
  };
  // Text that is being typed must outlast a change to another setting.
  let before;
  recipe.listen(() => {
    const state = `${recipe.flags[name]} ${applies(field)}`;
    if (state !== before) update();
    before = state;
  });
  update();
  return node;
}

const rowsOf = (group) => fields.filter((field) => field.group === group).sort((a, b) => (b.name === "center") - (a.name === "center")).map(row);
const first = rowsOf("");
const groups = GROUPS.map((title) =>
  element("details", { id: `group-${title.toLowerCase()}`, open: title === "Corrections" }, element("summary", {}, title), ...rowsOf(title)),
);
$("#settings").append(...first, ...groups);
const place = ({ name }) => [...$("#settings").querySelectorAll("[id]")].findIndex(({ id }) => id === `setting-${name}`);
fields.sort((a, b) => place(a) - place(b));

$("#reset").onclick = () => recipe.set({ flags: recipe.first });
$("#load-recipe").onclick = action(async () => {
  const path = await pick("Load a recipe, or the settings of a volume");
  if (path) recipe.set({ flags: (await ask("recipe/load", { path })).flags });
});
$("#save-recipe").onclick = action(async () => {
  const path = (await pick("Save the recipe", { name: "recipe.json" }))?.replace(/(\.json)?$/i, ".json");
  const save = (overwrite) => ask("recipe/save", { path, flags: recipe.flags, overwrite });
  if (path && (await save(false)).exists && confirm(`Replace ${path}?`)) await save(true);
});

/** The name of a scan's volume, unless the user gives another. */
export const outputFor = (scan) => `${scan === "." ? "scan" : scan.replace(/\.[A-Za-z]\w*$/, "")}-volume.tif`;
