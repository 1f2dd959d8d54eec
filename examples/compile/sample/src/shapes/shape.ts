export enum Kind {
  Circle,
  Square,
}

export interface Shape {
  kind: Kind;
  size: number;
}

export const circle = (radius: number): Shape => ({ kind: Kind.Circle, size: radius });
export const square = (side: number): Shape => ({ kind: Kind.Square, size: side });
