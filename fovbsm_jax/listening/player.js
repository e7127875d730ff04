// Loops all sounds of a screen in step. Switching only moves gains, so it keeps the place.
class Player {
  static FADE_S = 0.005;
  static LEAD_S = 0.02;  // Changes are scheduled ahead, or the browser would cut their start.
  context = new AudioContext();
  buffers = [];
  voices = [];
  selected = 0;
  region = [0, 1];
  offset = 0;

  get playing() { return this.voices.length > 0; }

  // Seconds into the loop.
  get elapsed() {
    if (!this.playing) return this.offset;
    return Math.max(this.context.currentTime - this.origin, 0) % this.voices[0].source.buffer.duration;
  }

  // The place in the whole sound, from 0 to 1.
  get position() {
    return this.buffers.length ? this.region[0] + this.elapsed / this.buffers[0].duration : 0;
  }

  decode(ids) {
    return Promise.all(ids.map((id) => {
      const text = atob(document.getElementById(id).textContent);
      const bytes = new Uint8Array(text.length);
      for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
      return this.context.decodeAudioData(bytes.buffer);
    }));
  }

  load(buffers) {
    this.pause();
    Object.assign(this, { buffers, selected: 0, region: [0, 1], offset: 0 });
  }

  play(index = this.selected) {
    if (!this.playing) this.start();
    this.selected = index;
    this.fadeTo(index);
    this.context.resume();
  }

  pause() {
    this.offset = this.elapsed;
    this.fadeTo(-1);
    for (const { source } of this.voices) source.stop(this.fadesEndAt);
    this.voices = [];
  }

  loop(from, to) {
    const wasPlaying = this.playing;
    this.pause();
    Object.assign(this, { region: [from, to], offset: 0 });
    if (wasPlaying) this.play();
  }

  start() {
    const { context } = this;
    const excerpts = this.buffers.map((buffer) => this.excerpt(buffer));
    const when = context.currentTime + 0.05;
    this.origin = when - this.offset;
    this.fadesEndAt = when;
    this.heard = -1;
    this.voices = excerpts.map((buffer) => {
      const source = new AudioBufferSourceNode(context, { buffer, loop: true });
      const level = new GainNode(context, { gain: 0 });
      source.connect(level).connect(context.destination);
      source.start(when, this.offset);
      return { source, level };
    });
  }

  // ITU-R BS.1534-3 allows no cross-fade: one sound fades out, and only then the next fades in.
  fadeTo(index) {
    if (!this.playing || index === this.heard) return;
    this.fadesEndAt = Math.max(this.context.currentTime + Player.LEAD_S, this.fadesEndAt);
    if (this.heard >= 0) this.fade(this.voices[this.heard], Math.cos);
    if (index >= 0) this.fade(this.voices[index], Math.sin);
    this.heard = index;
  }

  // A raised cosine in straight pieces, after any fade that is still under way.
  fade({ level: { gain } }, shape, pieces = 20) {
    gain.setValueAtTime(shape(0) ** 2, this.fadesEndAt);
    for (let i = 1; i <= pieces; i++) {
      const when = this.fadesEndAt + Player.FADE_S * i / pieces;
      gain.linearRampToValueAtTime(shape(Math.PI / 2 * i / pieces) ** 2, when);
    }
    this.fadesEndAt += Player.FADE_S;
  }

  // The looped region, faded at both ends so that the seam does not click.
  excerpt(buffer) {
    const [first, last] = this.region.map((share) => Math.round(share * buffer.length));
    const { sampleRate } = buffer;
    const part = new AudioBuffer({ length: last - first, numberOfChannels: 2, sampleRate });
    const fade = Math.round(sampleRate * Player.FADE_S);
    for (const ear of [0, 1]) {
      const samples = buffer.getChannelData(ear).slice(first, last);
      for (let i = 0; i < fade; i++) {
        const gain = Math.sin(Math.PI / 2 * i / fade) ** 2;
        samples[i] *= gain;
        samples[samples.length - 1 - i] *= gain;
      }
      part.copyToChannel(samples, ear);
    }
    return part;
  }
}
