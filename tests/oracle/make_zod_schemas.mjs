// Prints the JSON schemas that Zod writes for its usual types. With the `zod` package installed:
//
//     node make_zod_schemas.mjs >../fixtures/zod.json
import * as z from "zod";

const short = z.string().max(4);
const digit = z.int().min(0).max(9);
const types = {
  email: z.email().max(12),
  uuid: z.uuidv4(),
  base64: z.base64().max(8),
  nanoid: z.nanoid(),
  cidr: z.cidrv4(),
  datetime: z.iso.datetime().max(24),
  duration: z.iso.duration().max(8),
  hostname: z.hostname().max(8),
  affixes: z.string().startsWith("a").endsWith("b").max(5),
  lookahead: z.string().regex(/^(?!\.)[a-z.]+@[a-z]+\.[a-z]{2,}$/).max(12),
  password: z.string().regex(/^(?=.*\d)(?=.*[A-Z])(?!.*\s).{4,6}$/),
  record: z.record(z.enum(["a", "b"]), digit),
  partialRecord: z.partialRecord(z.enum(["a", "b"]), digit),
  patternRecord: z.record(z.string().regex(/^k\d$/), digit),
  tuple: z.tuple([short, digit]),
  never: z.object({ a: z.never().optional(), b: digit }),
  union: z.discriminatedUnion("t", [z.object({ t: z.literal("a") }), z.object({ t: z.literal(1) })]),
  named: short.meta({ id: "My Type/x" }),
};
const lines = Object.entries(types).map(([name, type]) => `"${name}": ${JSON.stringify(z.toJSONSchema(z.object({ value: type })))}`);
console.log(`{\n${lines.join(",\n")}\n}`);
