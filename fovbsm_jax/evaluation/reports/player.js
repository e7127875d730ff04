// Each player has a button and an audio element for each signal. Switching keeps the place.
for (const player of document.querySelectorAll(".player")) {
  const buttons = [...player.querySelectorAll("button")];
  const sounds = [...player.querySelectorAll("audio")];
  let current = 0;
  buttons.forEach((button, chosen) => {
    button.addEventListener("click", () => {
      const [before, after] = [sounds[current], sounds[chosen]];
      if (chosen === current && !after.paused) return after.pause();
      after.currentTime = before.currentTime;
      after.volume = before.volume;
      current = chosen;
      sounds.forEach((sound, k) => (sound.hidden = k !== chosen));
      buttons.forEach((other, k) => other.setAttribute("aria-pressed", k === chosen));
      if (before !== after) before.pause();
      after.play().catch(() => {}); // A quick second click cancels the first.
    });
  });
  for (const sound of sounds) {
    sound.preload = "auto";
    sound.addEventListener("play", () => {
      for (const other of document.querySelectorAll("audio")) if (other !== sound) other.pause();
    });
  }
}
