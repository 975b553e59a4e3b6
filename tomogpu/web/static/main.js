// Switching between the pages, each of which sets itself up.

import { showError } from "./api.js";
import { $ } from "./dom.js";
import "./experiment.js";
import "./run.js";
import "./scan.js";

function route() {
  const links = [...document.querySelectorAll("nav a")], current = links.find((link) => link.hash === location.hash) ?? links[0];
  for (const link of links) {
    link.ariaCurrent = link === current ? "page" : null;
    $(`#page-${link.hash.slice(1)}`).hidden = link !== current;
  }
  document.title = `${current.textContent} · tomogpu`;
  showError(null);
}

addEventListener("hashchange", route);
route();
$("#error button").onclick = () => showError(null);
$("#show-keys").onclick = () => $("#keys").showModal();
$("#keys form").onsubmit = (event) => {
  event.preventDefault();
  $("#keys").close();
};
