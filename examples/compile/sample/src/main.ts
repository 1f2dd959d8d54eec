import { EOL } from "node:os";
import { area, circle, Kind, square, type Shape } from "./shapes";
import { round, sum } from "./util.js";

const shapes: Shape[] = [circle(1), square(2)];
const lines = shapes.map((shape) => `${Kind[shape.kind]}: ${round(area(shape))}`);
const { default: banner } = await import("./banner");

console.log([banner("areas"), ...lines, `total: ${round(sum(shapes.map(area)))}`].join(EOL));
