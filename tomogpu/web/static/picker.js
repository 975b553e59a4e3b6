// The dialog in which a file or a folder is chosen.

import { action, ask } from "./api.js";
import { $, button, element, short } from "./dom.js";

const dialog = $("#picker"), list = $("ul", dialog), form = $("form", dialog);
let folder = ".", finish = () => {};

function sizeText(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes + 1) / 3), 4);
  return `${short(bytes / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

async function enter(path) {
  const listing = await ask("list", { path });
  const above = listing.path === "." ? [] : [{ name: "..", path: listing.parent, folder: true }];
  const rows = [...above, ...listing.entries].map((entry) => {
    const row = button("", entry.folder ? action(() => enter(entry.path)) : () => finish(entry.path), entry.folder ? "folder" : "");
    row.append(element("span", {}, entry.name + (entry.folder ? "/" : "")), element("small", {}, entry.size ? sizeText(entry.size) : ""));
    return element("li", {}, row);
  });
  const hidden = listing.count - listing.entries.length;
  folder = listing.path;
  $(".path", dialog).textContent = (folder === "." ? "./" : `./${folder}/`) + (hidden ? ` (${hidden} more are not listed)` : "");
  list.replaceChildren(...rows);
  $("button", list)?.focus();
}

list.onkeydown = (event) => {
  const row = event.target.closest("li"), next = { ArrowDown: row?.nextSibling, ArrowUp: row?.previousSibling, ArrowRight: form }[event.key];
  if (!next) return;
  event.preventDefault();
  $("button", next).focus();
};
form.onsubmit = (event) => {
  event.preventDefault();
  const name = form.elements.name.value;
  finish(!name ? folder : folder === "." ? name : `${folder}/${name}`);
};
form.elements.cancel.onclick = dialog.oncancel = () => finish(null);

/** Return the chosen path, or null. With `name`, the user is to name a new file. */
export async function pick(title, { folders = false, name = "" } = {}) {
  const [typed, take] = [form.elements.name, $(".primary", form)];
  typed.oninput = () => {
    take.textContent = name ? "Save" : typed.value || !folders ? "Open" : "Use this folder";
  };
  Object.assign(typed, { value: name, required: !folders }).oninput();
  $("h2", dialog).textContent = title;
  await enter(folder).catch(() => enter("."));
  dialog.showModal();
  if (name) typed.select();
  return new Promise((resolve) => {
    finish = (path) => {
      dialog.close();
      resolve(path);
    };
  });
}
