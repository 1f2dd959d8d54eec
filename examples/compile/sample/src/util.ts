export function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}

export function round(number: number): string {
  return number.toFixed(2);
}

export const squared = (number: number): number => number * number;
