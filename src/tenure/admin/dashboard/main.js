// Connects the page's controls, and starts the first refresh.

/* global byId, field, write, token, setUpTable, session, refresh, setUpActions */

setUpTable();
setUpActions();

byId("pause").onclick = () => {
  session.paused = !session.paused;
  write("pause", session.paused ? "Resume" : "Pause");
  refresh();
};
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token.set(field("token").value.trim());
  field("token").value = "";
  refresh();
};
byId("sign-out").onclick = () => {
  token.forget();
  location.reload();
};
byId("span").onchange = refresh;
window.onhashchange = refresh;
// The loop stops while the tab is hidden.
document.onvisibilitychange = () => {
  if (!document.hidden && !session.paused) refresh();
};

refresh();
