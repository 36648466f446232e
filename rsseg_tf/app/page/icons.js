// The icons: lines on a grid of 24, in the colour of the text around them.

const PATHS = {
  outline: "M3 7V3h4M17 3h4v4M21 17v4h-4M7 21H3v-4M7.5 11 12 7l4.5 4v5.5h-9z",
  brush: "M20.5 3.5 10 12l2.5 2.5zM8.5 14.5c-3 0-2.5 4-5 5 4 1.5 8 0 7-3.5z",
  polygon: "M5 8 15 4l5 10-11 6zM4 7h2v2H4zM14 3h2v2h-2zM19 13h2v2h-2zM8 19h2v2H8z",
  eraser: "M14 4l7 7-9 9H8l-5-5zM8.5 9.5l7 7M12 20h9",
  select: "M6 3v15l4-3.5 3 6.5 2.5-1.2-3-6.3 5.5-.5z",
  finish: "M5 21V3M5 4h14l-3.5 4.5L19 13H5",
  move: "M12 3v18M3 12h18M9 6l3-3 3 3M9 18l3 3 3-3M6 9l-3 3 3 3M18 9l3 3-3 3",
  undo: "M8 5 3.5 9.5 8 14M4 9.5h11a5 5 0 0 1 0 10h-4",
  redo: "M16 5l4.5 4.5L16 14M20 9.5H9a5 5 0 0 0 0 10h4",
  objects: "M3 8l4-4 4 4v4H3zM14 5h7v6h-7zM8 15h9v6H8z",
  rename: "M4 20l1-5L16 4l4 4L9 19zM13.5 6.5l4 4",
  remove: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13M10 11v5M14 11v5",
  accept: "M4 13l5 5L20 6",
  reject: "M6 6l12 12M18 6 6 18",
  next: "M12 5a7 7 0 1 0 0 14 7 7 0 0 0 0-14M12 2v6M12 16v6M2 12h6M16 12h6",
  hide: "M2 12q10-13 20 0Q12 25 2 12M12 9.5a2.5 2.5 0 1 0 0 5 2.5 2.5 0 0 0 0-5M4 21 20 3",
  doubt: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M12 3v18M12 9l4.5-4.5M12 14l7.5-7M12 19l9-8",
  download: "M12 3v12M7 10.5l5 5 5-5M4 17v3h16v-3",
  help: "M8.5 8.5a3.5 3.5 0 1 1 5.5 2.9c-1.4 1-2 1.6-2 3.6M12 19v.1",
};

export function icon(name) {
  const [picture, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  path.setAttribute("d", PATHS[name]);
  picture.setAttribute("viewBox", "0 0 24 24");
  picture.setAttribute("class", "icon");
  picture.ariaHidden = true;
  picture.append(path);
  return picture;
}

export function addIcons() {
  document.querySelectorAll("[data-icon]").forEach((control) => control.prepend(icon(control.dataset.icon)));
}
