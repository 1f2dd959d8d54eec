export * from "./area";
export { circle, Kind, Shape, square } from "./shape";
