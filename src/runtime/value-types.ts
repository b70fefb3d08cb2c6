// Which types each encoding can carry, for the declarations of `open`.

/** What `open` gives, to the compiler, for a type that its encoding cannot carry. It has no methods, so no use compiles. */
export interface WrongEncoding<Reason extends string> {
  readonly reason: Reason
}

type Callable = (...parameters: never[]) => unknown
/** These are checked no deeper, which also ends the check of a recursive type. */
type MaxDepth = [0, 0, 0, 0, 0]

/** `true` if V, or something that it surely holds, is of the unwanted type. */
type Holds<V, Unwanted, Opaque, Depth extends 0[] = []> = 0 extends 1 & V
  ? never
  : V extends Unwanted
    ? true
    : Depth extends MaxDepth
      ? never
      : V extends Opaque
        ? never
        : V extends readonly (infer Item)[]
          ? Holds<Item, Unwanted, Opaque, [...Depth, 0]>
          : { [K in keyof V]-?: Holds<V[K], Unwanted, Opaque, [...Depth, 0]> }[keyof V]

type Primitive = string | number | boolean | bigint | null | undefined

/** JSON carries plain data only. A Date, a Map or a Buffer shows by its methods. */
export type JsonIfWrongFor<V> = true extends Holds<V, bigint | symbol | Callable, Primitive> ? 'json' : never

/** V8 carries an object's data, but not a function or a symbol in its place. */
export type V8IfWrongFor<V> = true extends Holds<V, symbol | Callable, Primitive | object> ? 'v8' : never

/** The type unknown says nothing about the values. */
export type Utf8IfWrongFor<V> = unknown extends V ? never : [V] extends [string | undefined] ? never : 'utf8'

/** `unknown` if it is wrong for V, and otherwise `never`. */
export type IfNoBuffer<V> = Buffer<never> extends V ? never : unknown
