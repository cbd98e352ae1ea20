// Serves an empty TimescaleDB on the loopback port given.
import { PGlite } from "@electric-sql/pglite";
import { timescaledb } from "@electric-sql/pglite/timescaledb";
import { PGLiteSocketServer } from "@electric-sql/pglite-socket";

const db = await PGlite.create({ extensions: { timescaledb } });
await db.exec("SET timescaledb.telemetry_level = off");
// A connection that is closing still counts, so allow more than the one in use.
await new PGLiteSocketServer({ db, maxConnections: 10, host: "127.0.0.1", port: Number(process.argv[2]) }).start();
console.log("ready");
