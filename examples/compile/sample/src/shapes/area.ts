import { squared } from "../util";
import { Kind, Shape } from "./shape";

export function area({ kind, size }: Shape): number {
  return kind === Kind.Circle ? Math.PI * squared(size) : squared(size);
}
