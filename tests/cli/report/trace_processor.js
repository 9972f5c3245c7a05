// node trace_processor.js FOLDER: gives standard input to the WebAssembly build of Perfetto's trace
// processor in FOLDER, as RPC requests, and writes its replies. That build expects a web worker.
const fs = require("fs");
const path = require("path");
const vm = require("vm");

const read = (name) => fs.readFileSync(path.join(process.argv[2], path.basename(name)));
const worker = {
  console: new console.Console(process.stderr),
  location: { href: "file:///engine_bundle.js" },
  crypto: require("crypto").webcrypto,
  WorkerGlobalScope: class {},
  XMLHttpRequest: class {
    open(_method, name) { this.response = new Uint8Array(read(name)).buffer; }
    send() {}
  },
  performance, setTimeout, TextDecoder, URL, Uint8Array,
};
worker.self = worker;
vm.runInNewContext(read("engine_bundle.js").toString(), worker);
const port = { postMessage: (reply) => process.stdout.write(reply) };
worker.onmessage({ data: port });
setTimeout(() => port.onmessage({ data: new Uint8Array(fs.readFileSync(0)) }));
