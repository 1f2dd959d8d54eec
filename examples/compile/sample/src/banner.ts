export default function banner(title: string): string {
  return `== ${title} ==`;
}
