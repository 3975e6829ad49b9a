// What the page shows lives in the address, so that Back, reloading and bookmarks work.

export const current = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export function href(route) {
  return `#${new URLSearchParams(Object.entries(route).filter(([, value]) => value))}`;
}

export const go = (route) => location.assign(href(route));
export const replace = (route) => location.replace(href(route));

/** Draws the page again now, without waiting for the next poll. */
export const refresh = () => dispatchEvent(new Event("hashchange"));
