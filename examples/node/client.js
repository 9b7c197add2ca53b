// A client built from the proto files alone. It loads a feeder, streams its scans, and prints each snapshot.
//
//   feedertwin example /tmp/example && npm install
//   node client.js /tmp/example/ieee13.json /tmp/example/measurements.csv
//
// It reads the same variables as the command line: FEEDERTWIN_TOPOLOGY_ADDRESS, FEEDERTWIN_MONITOR_ADDRESS,
// FEEDERTWIN_TOKEN and FEEDERTWIN_CA_FILE.
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const { env } = process;
const DEADLINE_MS = 60_000;

const api = grpc.loadPackageDefinition(
  loadSync(["feedertwin/api/v1/topology_service.proto", "feedertwin/api/v1/monitor_service.proto"], {
    includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
    keepCase: true,
    longs: Number,
    enums: String,
    defaults: true,
  }),
).feedertwin.api.v1;

const credentials = env.FEEDERTWIN_CA_FILE
  ? grpc.credentials.createSsl(readFileSync(env.FEEDERTWIN_CA_FILE))
  : grpc.credentials.createInsecure();
const options = { "grpc.enable_http_proxy": 0, "grpc.max_receive_message_length": -1 };
const topology = new api.TopologyService(env.FEEDERTWIN_TOPOLOGY_ADDRESS ?? "127.0.0.1:50051", credentials, options);
const monitor = new api.MonitorService(env.FEEDERTWIN_MONITOR_ADDRESS ?? "127.0.0.1:50054", credentials, options);

const metadata = new grpc.Metadata();
if (env.FEEDERTWIN_TOKEN) metadata.set("authorization", `Bearer ${env.FEEDERTWIN_TOKEN}`);
const deadline = () => ({ deadline: Date.now() + DEADLINE_MS });
const call = (service, method, request) => promisify(service[method]).call(service, request, metadata, deadline());

// Enough for the example's table, which has no quoted cells.
function readRows(path) {
  const [header, ...lines] = readFileSync(path, "utf8").trim().split(/\r?\n/);
  const names = header.split(",");
  return lines.map((line) => Object.fromEntries(line.split(",").map((cell, at) => [names[at], cell])));
}

function toPoint({ id, kind, element, phase, terminal, sigma }) {
  const declared = element.startsWith("generator.") && parseFloat(sigma) === 0;
  return { id, kind: `METER_KIND_${kind.toUpperCase()}`, element, phase, terminal: Number(terminal), declared };
}

function toReading({ id, value, sigma }) {
  return { point_id: id, value: parseFloat(value), sigma: Number(sigma) || undefined };
}

async function replay(feeder_id, rows) {
  const read_mask = { paths: ["findings"] };
  const watch = monitor.WatchSnapshots({ feeder_ids: [feeder_id], read_mask }, metadata, deadline());
  const stream = monitor.StreamMeasurements(metadata, deadline());
  // Whoever awaits a stream gets its error. These keep one that nobody awaits from ending the process.
  for (const each of [watch, stream]) each.on("error", () => {});
  const [snapshots, receipts] = [watch, stream].map((each) => each[Symbol.asyncIterator]());
  try {
    for (const time of new Set(rows.map((row) => row.time))) {
      const readings = rows.filter((row) => row.time === time).map(toReading);
      stream.write({ feeder_id, measure_time: { seconds: Math.floor(Date.parse(time) / 1000) }, readings });
      const { value: receipt } = await receipts.next();
      if (receipt.rejected_count) throw new Error(`${time}: ${receipt.rejections[0].reason}`);
      let snapshot;
      do snapshot = (await snapshots.next()).value;
      while (snapshot.summary.scan_number < receipt.scan_number);
      const { status, extremes } = snapshot.summary;
      const findings = snapshot.findings.map((finding) => finding.subject);
      console.log(JSON.stringify({ time, status, min_v_pu: extremes?.min_v_pu, findings }));
    }
  } finally {
    stream.cancel();
    watch.cancel();
  }
}

async function main(modelPath, measurementsPath, id = "node-example") {
  if (!measurementsPath) throw new Error("usage: node client.js MODEL.json MEASUREMENTS.csv [FEEDER-ID]");
  // A native model file is the JSON form of the message that the service takes.
  const { model } = JSON.parse(readFileSync(modelPath, "utf8"));
  const rows = readRows(measurementsPath);
  const points = [...new Map(rows.map((row) => [row.id, toPoint(row)])).values()];
  await call(topology, "CreateFeeder", { feeder: { id, model, options: { simulated: true } } });
  await call(monitor, "UpdatePointMap", { point_map: { feeder_id: id, points } });
  await replay(id, rows);
}

try {
  await main(...process.argv.slice(2));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  topology.close();
  monitor.close();
}
