// A page opened from disk may not start a Worker from a file, which the theme's search does. The
// theme would fetch a library of this file's name to get round that. A Worker made from a Blob
// needs no network. The build appends the worker's source, as searchWorker.
if (location.protocol === "file:") {
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(new Blob([searchWorker], { type: "text/javascript" })));
    }
  };
}
